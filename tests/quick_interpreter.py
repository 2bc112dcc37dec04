"""Spare Triton's interpreter two things that it repeats, which take half of its time and change no result."""

import functools


def install():
    from triton.runtime import interpreter

    # Each call of a helper within a kernel would patch all of ``triton.language`` again, although the launch has.
    def call_helper(helper, *args, **kwargs):
        if (module := helper.fn.__module__) not in patched:
            patched.add(module)
            interpreter._patch_lang(helper.fn)
        return helper.rewrite()(*args, **kwargs)

    def launch(*args, **kwargs):
        patched.clear()
        return plain_launch(*args, **kwargs)

    patched, plain_launch = set(), interpreter.GridExecutor.__call__
    interpreter.GridExecutor.__call__, interpreter.InterpretedFunction.__call__ = launch, call_helper

    # Each operation would build the same table of types again.
    look_up, known = interpreter._get_np_dtype, {}

    @functools.wraps(look_up)
    def remembered(kind):
        name = kind.scalar.name
        if name not in known:
            known[name] = look_up(kind)
        return known[name]

    interpreter._get_np_dtype = remembered
