"""One MPyC party. It prints its comparisons a second, then its multiplications a second.

Usage: mpyc_peer.py COMPARISONS MULTIPLICATIONS -M3 -I INDEX --no-log
"""

import sys
import time

import numpy as np
from mpyc.runtime import mpc


async def rate(secure_type, bound, count, operation, expected):
    a, b = np.random.default_rng(1).integers(bound, size=(2, count))
    x, y = (mpc.input(secure_type.array(plain), senders=0) for plain in (a, b))
    await mpc.gather(x, y)
    await mpc.transfer(None)  # Everyone starts together, and waits for the slowest.
    start = time.perf_counter()
    result = operation(x, y)
    await mpc.gather(result)
    await mpc.transfer(None)
    elapsed = time.perf_counter() - start
    opened = await mpc.output(result)
    assert [int(value) % bound for value in opened] == list(expected(a, b)), "wrong answers"
    return count / elapsed


async def main():
    comparisons, multiplications = map(int, sys.argv[1:3])
    await mpc.start()
    print(await rate(mpc.SecInt(32), 2**31, comparisons, lambda x, y: x >= y, np.greater_equal))
    print(await rate(mpc.SecFld(251), 251, multiplications, lambda x, y: x * y, lambda a, b: a * b % 251))
    await mpc.shutdown()


mpc.run(main())
