"""Drawn problems with independent answers: how many converge in time, and how many are wrong.

    python benchmarks/drawn.py --seeds 0:1000 --jobs 2 --log drawn.jsonl
    python benchmarks/drawn.py --seeds 0:200 --family island --family wave
    python benchmarks/drawn.py --show 17

Each result is appended to the log, and a second run carries on from it. Each problem has a
process of its own, so a crash or a hang loses only that problem. The exit status is 1 if any
result is wrong or any problem crashed.
"""

import argparse
import json
import logging
import multiprocessing
import os
import sys
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

# Each job has one core. The generator's package comes first, since this file has the same name.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import numpy as np
import tomli_w
from reporting import row

import apfos
from drawn import FAMILIES, draw, family_of
from drawn.case import is_understated

#: A problem has hung if it takes so many times its limit, and these seconds for its reference.
HUNG, GRACE = 3, 30


def measure(seed, seconds, pipe):
    """Solve one problem. What is known is sent at each stage, in case the next one never ends."""
    try:
        pipe.send({"stage": "drawing"})
        case = draw(seed)
        asked = case.tables["solver"]
        pipe.send({"name": case.name, "epsilon": case.written["equation"].get("epsilon"), **asked})
        pipe.send({"accuracy": case.accuracy, "stage": "solving"})
        before = time.process_time()
        solution = apfos.solve(case.problem.updated({"solver.max_seconds": seconds}))
        pipe.send(
            {
                "engine": solution.summary.get("basis"),
                "seconds": solution.summary["seconds"],
                "cpu_seconds": time.process_time() - before,
                "estimate": solution.error_estimate,
                "stage": "evaluating",
            }
        )
        pipe.send({"error": case.error(solution), "status": solution.status, "stage": "done"})
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{'/'.join(Path(place.filename).parts[-2:])}:{place.lineno}"
        pipe.send({"cause": f"{type(error).__name__}: {error} ({where})"})


def run(seeds, seconds, jobs):
    """Yield the result of each seed, as it ends."""
    # A forked process inherits the modules that the small solve in `main` has loaded.
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    waiting, running = list(seeds)[::-1], {}
    while waiting or running:
        while waiting and len(running) < jobs:
            seed, (reader, writer) = waiting.pop(), context.Pipe(duplex=False)
            process = context.Process(target=measure, args=(seed, seconds, writer), daemon=True)
            process.start()
            writer.close()
            result = {
                "seed": seed,
                "family": family_of(seed),
                "limit": seconds,
                "status": "crashed",
            }
            running[reader] = process, time.monotonic() + HUNG * seconds + GRACE, result
        ready = wait(list(running), timeout=1)
        for reader, (process, deadline, result) in list(running.items()):
            if reader in ready:
                try:
                    result.update(reader.recv())
                    continue
                except EOFError:
                    pass
            elif time.monotonic() < deadline:
                continue
            else:
                process.kill()
                result["cause"] = "it hung, and was killed"
            process.join()
            reader.close()
            del running[reader]
            if result["status"] == "crashed":
                result.setdefault("cause", f"its process ended with the code {process.exitcode}")
            yield result


def verdict(result):
    if result["status"] == "crashed":
        return "crashed"
    is_converged = result["status"] == "converged"
    if is_understated(result["error"], result["estimate"], result["accuracy"]):
        return "wrong" if is_converged else "understated"
    if not is_converged:
        return "short"
    return "good" if result["seconds"] <= result["limit"] else "late"


def table(heading, groups):
    counted = ("Converged in time", "Wrong", "Short and understated", "Crashed")
    titles = (
        heading,
        "Count",
        *counted,
        "Median time",
        "Error over estimate: median",
        "90%",
        "worst",
    )
    print()
    row(*titles)
    row(*["---"] * len(titles))
    for name, own in groups.items():
        if not own:
            continue
        verdicts = [verdict(each) for each in own]
        ended = [each for each in own if each["status"] != "crashed"]
        converged = [each for each in ended if each["status"] == "converged"]
        ratios = [each["error"] / max(each["estimate"], each["accuracy"]) for each in converged]
        row(
            name,
            len(own),
            sum(each["seconds"] <= each["limit"] for each in converged),
            *(verdicts.count(each) for each in ("wrong", "understated", "crashed")),
            f"{np.median([each['seconds'] for each in ended]):.1f} s" if ended else "",
            *([f"{q:.2g}" for q in np.quantile(ratios, [0.5, 0.9, 1])] if ratios else [""] * 3),
        )


def describe(result):
    asked = f"{result.get('basis')}, epsilon {result.get('epsilon')}, to {result.get('tolerance')}"
    if result["status"] == "crashed":
        outcome = f"while {result.get('stage')}, {result['cause']}"
    else:
        outcome = (
            "{status} on {engine} in {seconds:.1f} s, error {error:.1e}, estimate {estimate:.1e}, "
            "reference {accuracy:.0e}"
        ).format(**result)
    return f"{result['seed']} {result['family']} ({result.get('name')}; {asked}): {outcome}"


def report(results):
    def grouped(label, names=None):
        names = names or sorted({label(each) for each in results})
        return {name: [each for each in results if label(each) == name] for name in names}

    def engine(result):
        basis = result.get("basis", "auto")
        return f"auto: {result.get('engine') or 'none'}" if basis == "auto" else f"forced: {basis}"

    table("Family", grouped(lambda each: each["family"], FAMILIES) | {"All": results})
    table("Engine", grouped(engine))
    for name, own in grouped(verdict, ["wrong", "crashed", "understated", "late", "short"]).items():
        if own:
            print(f"\n{name}: {','.join(str(each['seed']) for each in own)}")
            print(*(f"  {describe(each)}" for each in own), sep="\n")


def show(seed):
    """Print a problem file. A wall's data that only a Python function can give are left out."""

    def without_functions(tables):
        kept = {key: each for key, each in tables.items() if not callable(each)}
        return {k: without_functions(v) if isinstance(v, dict) else v for k, v in kept.items()}

    case = draw(seed)
    print(f"# Seed {seed}, of the family {family_of(seed)}: {case.name}.")
    if (tables := without_functions(case.written)) != case.written:
        print(f"# A Python function is missing from its walls. Use drawn.draw({seed}).problem.")
    print("\n" + tomli_w.dumps(tables), end="")


def seeds_in(text):
    """Seeds from text such as `0:100,250`, where a range leaves out its end."""
    ranges = ([int(each) for each in part.split(":")] for part in text.split(","))
    return sorted({seed for each in ranges for seed in (range(*each) if each[1:] else each)})


def logged(path):
    """The results in the log by seed. A line that a crash cut short is passed over."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {each["seed"]: each for each in (json.loads(x) for x in lines if x.endswith("}"))}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=seeds_in, default="0:1000", help="as in 0:100,250")
    parser.add_argument("--family", action="append", choices=FAMILIES, help="keep only its seeds")
    parser.add_argument("--jobs", type=int, default=1, help="problems to solve at once")
    parser.add_argument("--max-seconds", type=float, default=20.0)
    parser.add_argument("--log", type=Path, default=Path("drawn.jsonl"))
    parser.add_argument("--again", action="store_true", help="solve anew what failed in the log")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one problem as TOML")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs should be at least 1")
    if options.show is not None:
        return show(options.show)
    seeds = [seed for seed in options.seeds if family_of(seed) in (options.family or FAMILIES)]
    results = logged(options.log)
    left = [
        s for s in seeds if s not in results or (options.again and verdict(results[s]) != "good")
    ]
    if left:
        apfos.solve(apfos.example("straight"))
    with options.log.open("a") as log:
        # A log that a crash cut short may lack its last newline.
        print(file=log, flush=True)
        for result in run(left, options.max_seconds, options.jobs):
            results[result["seed"]] = result
            print(json.dumps(result), file=log, flush=True)
            print(f"{verdict(result)}: {describe(result)}", file=sys.stderr, flush=True)
    report([results[seed] for seed in seeds])
    return any(verdict(results[seed]) in ("wrong", "crashed") for seed in seeds)


if __name__ == "__main__":
    logging.getLogger("apfos").setLevel(logging.ERROR)
    sys.exit(main())
