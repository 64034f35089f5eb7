"""Solve random problems in two equivalent forms each, and count disagreements and refusals.

python tests/benchmarks/equivalent_forms.py [FIRST_SEED] [COUNT] [SECONDS]

After SECONDS on the clock it stops early, so that a long run can be made in slices.
"""

import math
import re
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from equivalence import draw_pair


def cause(result):
    """The start of a refusal's or a shortfall's message, without its numbers."""
    text = str(result) if isinstance(result, Exception) else result.reason
    return re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", "#", text)[:90]


def main(first=0, count=10_000, limit=math.inf):
    deadline = time.monotonic() + limit
    outcomes, causes, findings = Counter(), Counter(), Counter()
    for seed in range(first, first + count):
        start = time.process_time()
        pair = draw_pair(seed)
        outcomes.update(pair.outcomes)
        proved = [outcome in ("bound", "certified") for outcome in pair.outcomes]
        for outcome, result, good in zip(pair.outcomes, pair.results, proved, strict=True):
            if not good:
                causes[f"{outcome}: {cause(result)}"] += 1
        finding = "" if all(proved) else "no bound"
        if pair.outcomes.count("refused") == 1:
            finding = "one form refused"
        elif "refused" not in pair.outcomes and pair.disagreement > 1:
            estimated = any(result.guarantee == "estimate" for result in pair.results)
            finding = "false estimate" if estimated else "false bound"
        if finding:
            findings[finding] += 1
            seconds = time.process_time() - start
            print(f"seed {seed}, {pair.name}, {seconds:.1f} s: {finding}\n{pair}", flush=True)
        if time.monotonic() > deadline:
            break
    print(f"\nseeds {first} to {seed} in {time.process_time():.0f} s of processor time")
    for counter in outcomes, findings, causes:
        print("".join(f"{number:7d}  {name}\n" for name, number in counter.most_common()))
    return int(findings["false bound"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
