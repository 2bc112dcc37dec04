"""Run the compiled Triton kernels on a CPU. It is no GPU: it checks and counts, and times nothing.

``driver`` makes Triton compile for sm_89 as usual, with a card's tiles and warps, and hands each launch to the
machine. ``decoder`` turns the PTX into a ``machine.Program``, whose arithmetic ``arithmetic`` writes as C++.
``machine.cpp`` runs it warp by warp, and checks every access.

Blocks run one after another, and memory is sequentially consistent, so a race shows in shadow memory and not by its
effect. Approximate instructions are exact. torch's own operations run on the CPU as always.
"""
