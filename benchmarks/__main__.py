"""Steelyard beside the svy package, and against its own targets.

Usage: python -m benchmarks [PART ...] [--repeats N]
"""

import argparse
import os
import platform
import shutil
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.growth import SHAPES, UNITS, write_shape
from benchmarks.large_store import write_store
from benchmarks.rotating import Rotating
from benchmarks.timing import Cost, command, in_turn, job
from benchmarks.unclustered import Unclustered
from benchmarks.workload import Workload


def spent(cost: Cost) -> str:
    memory = f", {cost['megabytes']:,.0f} MB" if cost["megabytes"] else ""
    return f"{cost['seconds']:.{1 if cost['seconds'] >= 10 else 2}f} s{memory}"


def row(work: str, ours: Cost, beside: str, result: str, target: str, met: bool) -> None:
    print(
        f"| {work} | {spent(ours)} | {beside} | {result} | {target} | {'yes' if met else 'NO'} |",
        flush=True,
    )


def faster(work: str, ours: Cost, peer: Cost, times: float, memory: float = 0) -> None:
    ratio, share = peer["seconds"] / ours["seconds"], ours["megabytes"] / peer["megabytes"]
    result, target = f"{ratio:.1f} × as fast", f"{times:g} ×"
    if memory:
        result, target = f"{result}, {share:.2f} of the memory", f"{target}, {memory:g}"
    row(
        work,
        ours,
        f"svy: {spent(peer)}",
        result,
        target,
        ratio >= times and share <= (memory or np.inf),
    )


def within(
    work: str, ours: Cost, other: Cost, name: str, times: float, megabytes: float = np.inf
) -> None:
    ratio = ours["seconds"] / other["seconds"]
    limit = f", {megabytes:,.0f} MB" if megabytes < np.inf else ""
    met = ratio <= times and ours["megabytes"] < megabytes
    row(
        work, ours, f"{name}: {spent(other)}", f"{ratio:.2f} × the time", f"{times:g} ×{limit}", met
    )


def agree(ours: Cost, peer: Cost, se_tolerance: float) -> None:
    np.testing.assert_allclose(ours["values"], peer["values"], rtol=1e-6)
    np.testing.assert_allclose(ours["se"], peer["se"], rtol=se_tolerance)


def fresh_run(folder: Path) -> Cost:
    shutil.rmtree(folder / "store", ignore_errors=True)
    return command(folder, "run")


def month(folder: Path, repeats: int) -> None:
    workloads = {
        "plain": Workload(),
        "continuous": Workload(continuous=True),
        "controls": Workload(ages=95),
        "domains": Workload(small_areas=10_000),
    }
    recipes = {name: workload.write(folder / name) for name, workload in workloads.items()}
    plain = recipes["plain"].parent
    fresh_run(plain)
    costs = in_turn(
        repeats,
        **{name: partial(job, "steelyard", recipe) for name, recipe in recipes.items()},
        svy=partial(job, "svy", recipes["plain"]),
        run=partial(fresh_run, plain),
        help=partial(command, plain, "--help"),
        runs=partial(command, plain, "runs"),
        audit=partial(command, plain, "audit", "default"),
    )
    # Two bootstraps draw differently, so their standard errors agree only roughly.
    agree(costs["plain"], costs["svy"], 0.15)
    faster("`weigh`, 500 bootstrap replicates", costs["plain"], costs["svy"], 25, memory=0.2)
    faster("With a trim and a continuous auxiliary", costs["continuous"], costs["svy"], 3)
    within("2,000 controls", costs["controls"], costs["plain"], "the plain month", 10)
    within("10,000 domain estimates", costs["domains"], costs["plain"], "the plain month", 10)
    within("`steelyard run`, no server running", costs["run"], costs["svy"], "svy", 0.5)
    for name, work, limit in (
        ("help", "--help", 0.5),
        ("runs", "runs", 1.5),
        ("audit", "audit", 1.5),
    ):
        row(
            f"`steelyard {work}`",
            costs[name],
            "",
            "",
            f"{limit} s",
            costs[name]["seconds"] <= limit,
        )


def jackknife(folder: Path, repeats: int) -> None:
    recipe = Workload(replicates=0).write(folder / "jackknife")
    costs = in_turn(
        repeats, ours=partial(job, "steelyard", recipe), svy=partial(job, "svy", recipe)
    )
    agree(costs["ours"], costs["svy"], 1e-3)
    faster("`weigh`, 1,600 jackknife replicates", costs["ours"], costs["svy"], 60)


def raking(folder: Path, repeats: int) -> None:
    recipe = Unclustered().write(folder)
    costs = in_turn(
        repeats, ours=partial(job, "raking", recipe), bare=partial(job, "numpy", recipe)
    )
    np.testing.assert_allclose(costs["ours"]["weights"], costs["bare"]["weights"], rtol=1e-8)
    within("Raking a million unclustered rows", costs["ours"], costs["bare"], "bare numpy", 10)


def panel(folder: Path, repeats: int) -> None:
    costs = in_turn(
        repeats,
        panel=partial(job, "panel", Rotating().write(folder / "panel")),
        plain=partial(job, "steelyard", Workload().write(folder / "plain")),
    )
    within("A composite month of 55,000 PSUs", costs["panel"], costs["plain"], "the plain month", 2)


def growth(folder: Path, repeats: int) -> None:
    """The limit leaves room for sorting, and for arrays that no longer fit in cache."""
    for name, shape in SHAPES.items():
        small = write_shape(folder / "small", shape, UNITS)
        big = write_shape(folder / "big", shape, 10 * UNITS)
        costs = in_turn(
            repeats, small=partial(job, "steelyard", small), big=partial(job, "steelyard", big)
        )
        memory = 10 * costs["small"]["megabytes"]
        within(f"{name}: {10 * UNITS:,} units", costs["big"], costs["small"], "a tenth", 12, memory)


def large(folder: Path, repeats: int) -> None:
    workload = Workload(units=1_200_000, replicates=1000)
    small, big = Workload().write(folder / "small"), workload.write(folder / "large")
    workload.sample().to_csv(big.with_name("sample.csv"), index=False)
    costs = in_turn(
        repeats,
        small=partial(job, "steelyard", small),
        big=partial(job, "steelyard", big),
        read=partial(job, "read", big),
        arrow=partial(job, "arrow", big),
    )
    costs |= in_turn(
        1, small_export=partial(job, "export", small), export=partial(job, "export", big)
    )
    within(
        "1.2 million units, 1,000 replicates",
        costs["big"],
        costs["small"],
        "the plain month",
        20,
        3000,
    )
    within(
        "The same, replicates exported",
        costs["export"],
        costs["small_export"],
        "the plain month, exported",
        20,
        3000,
    )
    met = costs["read"]["seconds"] <= 2 * costs["arrow"]["seconds"] + 1
    row(
        "Reading its CSV",
        costs["read"],
        f"pyarrow: {spent(costs['arrow'])}",
        "",
        "2 × and 1 s",
        met,
    )


def lasting(seconds: float) -> Cost:
    return {"seconds": seconds, "megabytes": 0}


def store(folder: Path, repeats: int) -> None:
    """Timed once. With no control changed, `revise` does just what the watcher does."""
    small, big = folder / "small", folder / "big"
    write_store(small, 100)
    write_store(big, 1000)
    for words in (["runs"], ["series", "--average", "3"], ["revise"]):
        work = f"`steelyard {' '.join(words)}`, 1,000 runs"
        within(work, command(big, *words), command(small, *words), "100 runs", 10)


def cycles(folder: Path, repeats: int) -> None:
    found = {key: lasting(value) for key, value in job("further", folder, "cycles").items()}
    within("Each further cycle of a range", found["cycle"], found["weigh"], "`weigh`", 3)
    within("A composite month of a cascade", found["cascade"], found["cycle"], "a further cycle", 1)


def ordered(folder: Path, repeats: int) -> None:
    found = job("ordered", folder, "cycles")
    whole, in_order = lasting(found["plain"]), lasting(found["plain"] - found["plain worker"])
    within("The part that follows in order under Dask", in_order, whole, "the whole month", 0.1)
    print("\nRevised months with 1,000 replicates, on one core:")
    for name in ("plain", "composite"):
        print(f"{name}: {found[name]:.1f} s and {found[f'{name} file']:.0f} MB")


def main() -> None:
    parts = {
        part.__name__: part
        for part in (month, jackknife, raking, panel, growth, large, store, cycles, ordered)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; default: all"
    )
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, svy {version('svy')}\n")
    print("| Work | Steelyard | Beside | Result | Target | Met |\n" + "| --- " * 6 + "|")
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments.repeats)


if __name__ == "__main__":
    main()
