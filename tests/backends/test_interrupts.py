"""After Ctrl-C, wherever it lands, the next call runs and is right. A hang ends the process that these start."""

import sys
import threading

import pytest
from helpers import python

from gmmct_torch.runtime import threads

START = """
import faulthandler, inspect, itertools, os, random, signal, sys, threading, time
import torch, gmmct_torch as gmmct
from gmmct_torch.runtime import isolation, openmp, threads

faulthandler.dump_traceback_later(300, exit=True)
torch.set_num_threads(3)
image = torch.rand(3, 400, 400)

def transfer():
    return gmmct.transfer(image, image.flip(0), match="grade", exact=False, device="cpu").sum().item()

def interrupted_everywhere(call, files, before=lambda: None):
    '''A signal is handled when a function begins or has returned. Raise at each such place in ``files`` in turn.'''
    expected = call()
    for place in itertools.count():
        places = itertools.count()

        def interrupt(frame, event, _):
            # At a generator's yield, an error from here would skip its ``finally``, which a signal cannot do.
            events = ("c_return",) if frame.f_code.co_flags & inspect.CO_GENERATOR else ("call", "return", "c_return")
            if event in events and frame.f_code.co_filename.endswith(files) and next(places) == place:
                raise KeyboardInterrupt

        before()
        try:
            sys.setprofile(interrupt)
            call()
        except KeyboardInterrupt:
            assert call() == expected
        else:
            assert place > 5
            return
        finally:
            sys.setprofile(None)

THREADS = "threading.py", "threads.py", "thread.py", "_base.py"
"""

PROGRAMS = {
    "the kernels' threads": "interrupted_everywhere(transfer, THREADS)",
    "the compiler's thread": "interrupted_everywhere(lambda: threads.off_the_main_thread(os.getpid), THREADS)",
    "gradients": """
layer = gmmct.ColorTransfer(image[:, :9, :9], match="grade", exact=False)

def are_on():
    assert torch.is_grad_enabled()

for small in (torch.rand(3, 9, 9), torch.rand(3, 9, 9, requires_grad=True)):
    interrupted_everywhere(lambda: layer(small).sum().item(), ("grad_mode.py", "devices.py"), before=are_on)
""",
    "torch's threads": """
def are_all_there():
    assert torch.get_num_threads() == 3

interrupted_everywhere(lambda: openmp.on_this_thread_alone(transfer), ("openmp.py", "core.py"), before=are_all_there)
""",
    "a helper process": """
import psutil
interrupted_everywhere(lambda: isolation.call(abs, -3), ("isolation.py",), before=isolation._end_all)
assert not psutil.wait_procs(
    [child for child in psutil.Process().children() if child.pid != isolation._idle[0].pid], timeout=60
)[1]
""",
    "real signals": """
expected = transfer()
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(200):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-2))
        for _ in range(20):
            threads.parallel_map(abs, range(9), 3), transfer()
    except KeyboardInterrupt:
        pass
    signal.setitimer(signal.ITIMER_REAL, 0)
    assert transfer() == expected
""",
}


@pytest.mark.skipif(sys.platform == "win32", reason="it has no timer that sends a signal")
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_call_after_an_interrupt_is_right(name):
    python("-c", START + PROGRAMS[name])


def test_the_process_waits_for_work_that_an_interrupt_left_running():
    program = """
import os, signal, time
from gmmct_torch.runtime import threads

def work():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.5)
    print("finished")

signal.signal(signal.SIGINT, signal.default_int_handler)
threads.off_the_main_thread(work)
"""
    done = python("-c", program, check=False)
    assert "KeyboardInterrupt" in done.stderr and "finished" in done.stdout


def test_the_threads_work_at_once_are_kept_and_pass_an_error_on():
    together = threading.Barrier(3, timeout=60)

    def meet(item):
        together.wait()
        return threading.get_ident()

    def fail_on_a_helper(item):
        return 1 / (meet(item) == threading.main_thread().ident)

    first = set(threads.parallel_map(meet, range(3), 3))
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(fail_on_a_helper, range(3), 3)
    assert len(first) == 3 and set(threads.parallel_map(meet, range(3), 3)) == first
