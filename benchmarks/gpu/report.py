"""Compile qcjax's kernels for an A100, with no GPU, and print their launches and memory.

Fits and scans run on the CPU with a GPU's sizes, at 10 million rows or 500,000 people. Every kernel
that they call is then compiled by XLA's own GPU compiler. Nothing is run or timed on a GPU.

"launches" multiplies out the loops of known length. A loop of unknown length, such as Newton's
method, is counted for one pass; "a further pass" is what a second pass of all such loops would add.
In the total for a kinship product, such loops run over a slab's tiles, and are counted in full.
"GB" is the memory of a call's arguments, results and temporaries. "ms" is an ESTIMATE: the bytes
that the launches read and write, over the A100's bandwidth. It leaves out arithmetic, the cost of a
launch and the host's work, so a real A100 will take longer.
"""

import os

# The CUDA plugin is then loaded for its compiler, but it looks for no device.
os.environ["JAX_PLATFORMS"] = "cpu"

import math
import warnings

import jax

import qcjax as qc
from benchmarks.gpu import a100
from benchmarks.gpu.costs import Cost
from benchmarks.gpu.recording import Recorder
from benchmarks.shared import common as c
from benchmarks.shared import workloads as w
from benchmarks.shared.many_effect_sets import NESTED_FORMULA, large_nested
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.slabs import SLAB_TILES
from qcjax.runtime.hardware import ACCELERATOR, described_as

MOST_LAUNCHES, MOST_GB = 200, 4
# The size of a rehearsal. It is past the sizes at which small tables get kernels of their own. The
# search for relatives takes people in blocks of 1,024. The rehearsal's last block must be no fuller
# than that of the full size, or the pairs that stand in for its answer would name nobody.
REHEARSAL = 24_800
KINSHIP_VARIANTS = 2_048


def rehearsed(recorder, work_of, size, package="qcjax"):
    """The record of some work at full size, with the kernels of `package` skipped."""
    with recorder.recording() as small:
        work_of(REHEARSAL)()
    with recorder.recording() as full, recorder.skipping(package):
        try:
            work_of(size)()
        except Exception as error:
            # The host may balk at meaningless numbers. What it has called by then still counts.
            print(f"The run with skipped kernels stopped early: {error!r}")
    reached = {call.name for call in full.calls}
    if missed := sorted({call.name for call in small.calls} - reached):
        print(f"Called only in the rehearsal, and so left out: {', '.join(missed)}")
    return full


def fit_of_counts(rows, formula, **options):
    table = w.counts(rows, 10).assign(t=lambda table: table.index % 25)
    return lambda: qc.fit(formula, table, family="poisson", **options)


def nested_fit(rows):
    table = large_nested(rows)
    return lambda: qc.fit(NESTED_FORMULA, table, family="bernoulli")


def after_a_fit(rows):
    fit = fit_of_counts(rows, c.formula(3) + " + (1 | id)")()
    return lambda: (fit.summary(), fit.predict(interval=True), fit.check())


def fits(rows, people):
    """For each case, a function that prepares the work at a given size, and the full size."""
    terms = c.formula(10)
    return {
        "paper": (lambda n: fit_of_counts(n, terms, groups="id"), rows),
        "ar1": (lambda n: fit_of_counts(n, terms, groups="id", covariance="ar1", time="t"), rows),
        "slope": (w.slope_fit, rows),
        "nested": (nested_fit, rows),
        "joint": (w.joint_fit, people),
        "inference": (after_a_fit, rows),
        "bootstrap": (lambda n: w.bootstrapping(n, 2), rows),
        "parametric": (lambda n: w.bootstrapping(n, 2, "parametric"), rows),
    }


def scan_case(recorder, folder, kind, people):
    """A scan that runs in earnest, since the variants decide which kernels a block calls."""
    cohort = w.cohort(folder, kind, people, 512)
    with recorder.recording() as whole, recorder.each_call_of(Scanner, "__call__") as blocks:
        w.scanning(cohort, refit="none")()
    # The first block also places the null model on the device.
    return whole, {f"a block of {512 // len(blocks)} {kind} variants": (blocks[-1], 1)}


def related_case(recorder, folder, people):
    def work_of(size):
        # Only the products of the last run, which is at full size, are wanted.
        products.clear()
        return w.scanning(w.cohort(folder, "common", size, KINSHIP_VARIANTS), 128, related=True)

    with recorder.each_call_of(Kinship, "times") as products:
        whole = rehearsed(recorder, work_of, people, "qcjax.gwas.relatives")
    # The products differ in their numbers of vectors.
    costliest = max(products, key=lambda record: total_cost(record, SLAB_TILES))
    return whole, {f"a kinship product of {KINSHIP_VARIANTS} variants": (costliest, SLAB_TILES)}


def cost_cells(once, twice):
    further = twice.launches - once.launches
    return [once.launches, further or "", f"{1e3 * once.traffic / a100.BANDWIDTH:.3g}"]


def print_kernels(record):
    """Print a row for each kernel and set of shapes. Returns the most memory that any takes."""
    rows, peak = [], 0
    for call in record.calls:
        program = a100.compile_call(call)
        once, twice, memory = program.cost(), program.cost(2), program.memory
        shapes = (shape for own in call.kinds for shape, _ in own)
        largest = max(shapes, key=math.prod, default=())
        rows.append([call.name, largest, f"{memory / 1e9:.2f}", *cost_cells(once, twice)])
        peak = max(peak, memory)
    header = ["kernel", "largest argument", "GB", "launches", "a further pass", "estimated ms"]
    c.print_table(header, rows)
    return peak


def total_cost(record, passes):
    calls = record.calls.items()
    return sum((a100.compile_call(call).cost(passes) * times for call, times in calls), Cost())


def total_row(name, record, passes):
    cells = cost_cells(total_cost(record, passes), total_cost(record, passes + 1))
    sent = f"{record.sent / 1e6:.3g}", f"{1e3 * record.sent / a100.LINK_BANDWIDTH:.3g}"
    return [name, record.calls.total(), passes, *cells, *sent]


def run_case(name, folder, rows, people):
    """The record of a whole case, and those of any parts that have a limit on their launches.

    A part comes with the passes for which its loops of unknown length are counted.
    """
    # The second CPU device is sent its arguments, as a GPU would be, so they can be counted.
    device = jax.devices()[1]
    with (
        described_as(device, ACCELERATOR),
        jax.default_device(device),
        Recorder().watching() as recorder,
        warnings.catch_warnings(action="ignore"),
    ):
        if name == "related":
            return related_case(recorder, folder, people)
        if name in ("common", "realistic"):
            return scan_case(recorder, folder, name, people)
        return rehearsed(recorder, *fits(rows, people)[name]), {}


def main():
    names = ["common", "realistic", "related", *fits(0, 0)]
    parser = c.parser(__doc__, device=False)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(names)}; by default, all")
    w.add_folder_option(parser)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(names):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    # On one core a scan takes its blocks in turn, so each call is credited to the right one.
    c.on_one_core()
    jax.config.update("jax_num_cpu_devices", 2)
    try:
        a100.sharding()
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"This needs the extra `cuda`; run `make gpu-report`. ({error})") from None
    rows, people = (100_000, 30_000) if args.quick else (10_000_000, 500_000)
    print(__doc__.partition("\n\n")[2])
    c.print_machine()
    totals, targets = [], []
    with w.data_folder(args.data) as folder:
        for name in args.cases or names:
            print(f"\n## {name}", flush=True)
            whole, parts = run_case(name, folder, rows, people)
            peak = print_kernels(whole)
            targets.append(c.at_most(f"{name}: the largest kernel, GB", peak / 1e9, MOST_GB))
            for part, (record, passes) in parts.items():
                totals.append(row := total_row(part, record, passes))
                targets.append(c.at_most(f"launches for {part}", row[3], MOST_LAUNCHES))
    if totals:
        header = [f"at {people} people", "calls", "passes", "launches", "a further pass"]
        c.print_table([*header, "estimated ms", "MB sent", "their ms"], totals)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
