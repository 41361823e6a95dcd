"""The process that carries every frame through its queue and its delay, and sends the probes.

Every cable ends in this process's network namespace, so one packet ring receives all frames and one
system call sends a batch of them. It needs neither netem nor a C compiler: numba compiles its loop.

`emulation.cables` starts it and calls it, in the terms of `protocol`. `control` answers those
calls, and between them runs `loop`, which is built from `forwarding`, `queues` and `generator`.
These work on the arrays in `state`, and reach the kernel through `libc` and `packet_sockets`.
"""
