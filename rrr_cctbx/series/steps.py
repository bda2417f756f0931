"""A step: the work on one data set between two meetings of the series.

A step reads the job's files, the replica's checkpoint, and what the series has decided. It leaves
its result in the job's folder, and is done for good once that is there.
"""

import contextlib
import json
import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from libtbx.utils import Sorry

from rrr_cctbx.analysis.alternates import alternates
from rrr_cctbx.app import compiling, console, parameters
from rrr_cctbx.app.arguments import read_arguments
from rrr_cctbx.app.checkpoint import STATE_SUFFIX, Checkpoint
from rrr_cctbx.app.program import Program
from rrr_cctbx.batch.attempt import PREFIX, Attempt, alone, in_child
from rrr_cctbx.batch.jobs import Job
from rrr_cctbx.core import safe_writes
from rrr_cctbx.core.kernels import use_threads
from rrr_cctbx.core.monitor import Monitor
from rrr_cctbx.core.options import Options
from rrr_cctbx.model.crystal import Crystal
from rrr_cctbx.protocols.context import RunContext
from rrr_cctbx.protocols.finishing import finish
from rrr_cctbx.protocols.outcome import Outcome
from rrr_cctbx.report.log import Log
from rrr_cctbx.report.words import fault
from rrr_cctbx.series import consensus, replica, store
from rrr_cctbx.series.candidates import Candidate
from rrr_cctbx.series.survey import read, survey

LEAD = "lead"  # the name of the lead's result among the series' own files
_REPLICA = "replica"  # the prefix of a replica's checkpoint
_MOST_PEERS = 12  # whose models anchor a replica's; more would add little but time

Result = dict[str, Any]


class Step(NamedTuple):
    """What is to be done with a data set."""

    task: str  # a key of ``_TASKS``
    rounds: int = 0  # of the series, whose decisions the replica must have followed
    stride: int = 1  # each replica proposes one move in so many

    def result(self, job: Job) -> Path:
        """The file that the step leaves."""
        return job.folder / f"{self.task}{self.rounds}{store.SUFFIX}"


def shared_file(folder: Path, name: str, number: int | str = "") -> Path:
    """One of the series' own files, which lie beside the jobs' folders."""
    return folder / f"@{name}{number}{store.SUFFIX}"  # no job's name has that first character


def output_folder(job: Job) -> Path:
    """Where a data set's finished files go."""
    return job.folder.parents[1] / job.name


def attempt(step: Step, here: bool, job: Job) -> Attempt:
    """Do a step unless it is done, ``here`` or else in a process of its own. Safe to repeat."""

    def work(job: Job, transcript: int) -> Attempt:
        if step.result(job).exists():
            return Attempt(job, "skipped")
        if here:
            with open(transcript, "a", encoding="utf-8", closefd=False) as stream:
                error = _complaint(step, job, stream)
        else:
            order = json.dumps([step, asdict(job)], default=os.fspath)
            error = in_child(f"{__name__}:main", [order], job.folder, transcript)
        return Attempt(job, "finished") if error is None else Attempt(job, "failed", error)

    return alone(work, job)


def main() -> int:
    """Do the step that the one argument describes, and return the exit status."""
    step, fields = json.loads(sys.argv[1])
    job = Job(**fields)
    job = replace(job, files=tuple(job.files), words=tuple(job.words), folder=Path(job.folder))
    with console.forgiving_streams():
        error = _complaint(Step(*step), job, sys.stdout)
    if error is not None:
        print(f"Sorry: {error}", file=sys.stderr)
    return 0 if error is None else 1


def _complaint(step: Step, job: Job, stream: TextIO) -> str | None:
    """Do a step, and return what went wrong, if anything. That must not stop the series."""
    print(f"\nStep: {step.task}, after {step.rounds} rounds.", file=stream, flush=True)
    try:
        store.write(step.result(job), _TASKS[step.task](step, job, stream))
    except Sorry as error:
        return str(error)
    except OSError as error:
        return console.file_error_message(error).removeprefix("Sorry: ")
    except Exception as error:
        traceback.print_exc(file=stream)
        return fault(error)
    return None


def _survey(step: Step, job: Job, stream: TextIO) -> Result:
    monitor = Log(stream).monitor()
    with monitor.listening():
        return vars(survey(job, monitor))


def _resumed(
    job: Job, prefix: str, stream: TextIO, work: Callable[[Crystal, Options, Monitor], Result]
) -> Result:
    """Read a job's input and call ``work``, whose monitor has the checkpoint of this prefix."""
    monitor = Log(stream).monitor()
    with monitor.listening():
        inputs, params = read(job, monitor)
        compiling.start(params, monitor)
        checkpoint = Checkpoint(str(job.folder / prefix), inputs, params, monitor)
        if checkpoint.path.exists():
            checkpoint.restore()
        monitor.save = checkpoint.save
        with use_threads(parameters.threads(params)), compiling.announced(monitor):
            return work(inputs.crystal, parameters.options_of(params), monitor)


def _lead(step: Step, job: Job, stream: TextIO) -> Result:
    return _resumed(job, PREFIX, stream, lambda *run: vars(replica.lead(*run)))


def _up_to_date(step: Step, job: Job, *run: Any) -> RunContext:
    """Start the replica's run, and take it through all that the series has decided."""
    context = replica.context_of(*run)
    lead = replica.Lead(**store.read(shared_file(job.folder.parent, LEAD)))
    replica.advance(context, lead, [_candidates(job, "accepted", n) for n in range(step.rounds)])
    return context


def _candidates(job: Job, name: str, number: int) -> list[Candidate]:
    listed = store.read(shared_file(job.folder.parent, name, number))["candidates"]
    return [Candidate(**each) for each in listed]


def _on_replica(work: Callable[[Step, Job, RunContext], Result]) -> Callable[..., Result]:
    """Make a task of some work on a replica that is up to date."""

    def task(step: Step, job: Job, stream: TextIO) -> Result:
        return _resumed(
            job, _REPLICA, stream, lambda *run: work(step, job, _up_to_date(step, job, *run))
        )

    return task


def _propose(step: Step, job: Job, context: RunContext) -> Result:
    indices, residuals = replica.residuals(context)
    place = store.read(shared_file(job.folder.parent, "plan"))["members"].index(job.name)
    found = replica.proposals(context, step.rounds, replica.Share(place + step.rounds, step.stride))
    return {"candidates": list(map(vars, found)), "indices": indices, "residuals": residuals}


def _weigh(step: Step, job: Job, context: RunContext) -> Result:
    candidates = _candidates(job, "shortlist", step.rounds)
    return {"gains": replica.weighed(context, step.rounds, candidates)}


def _choose(step: Step, job: Job, context: RunContext) -> Result:
    ranked = _candidates(job, "ranked", step.rounds)
    return {"chosen": replica.compatible(context, step.rounds, ranked)}


def _show(step: Step, job: Job, context: RunContext) -> Result:
    return consensus.Model.of(context.refinement.state)._asdict()


def _peers(step: Step, job: Job) -> list[consensus.Model]:
    """The models of the other data sets, or of those that are nearest in the series' order."""
    folder, shown = job.folder.parent, Step("show", step.rounds)
    names = store.read(shared_file(folder, "shown", step.rounds))["names"]
    others = [name for name in names if name != job.name]
    first = min(names.index(job.name) - _MOST_PEERS // 2, len(others) - _MOST_PEERS)
    return [
        consensus.Model(**store.read(shown.result(replace(job, folder=folder / name))))
        for name in others[max(first, 0) :][:_MOST_PEERS]
    ]


def _finish(step: Step, job: Job, stream: TextIO) -> Result:
    """Finish a replica, and write its files. Only a run that builds states its uncertainties."""
    uncertainties: list[list] = []

    def protocol(crystal: Crystal, options: Options, monitor: Monitor) -> Outcome:
        context = _up_to_date(step, job, replace(crystal, shares_altlocs=True), options, monitor)
        search = replica.closed(context, step.rounds + 1)
        if not context.may_add_atoms:
            found = alternates(context.search(step.rounds + 1), options.split.least_probability)
            uncertainties.extend([each.residue, each.altloc, each.uncertainty] for each in found)
        return finish(context, search, partial(consensus.anchors, others=_peers(step, job)))

    output_folder(job).mkdir(exist_ok=True)
    with contextlib.suppress(FileNotFoundError):  # without it, the replica is made anew
        saved = (job.folder / f"{_REPLICA}{STATE_SUFFIX}").read_bytes()
        safe_writes.write_all({output_folder(job) / f"{PREFIX}{STATE_SUFFIX}": saved})
    _run_program(job, stream, protocol)
    return {"uncertainties": uncertainties}


def _separate(step: Step, job: Job, stream: TextIO) -> Result:
    """Do just what rrr_cctbx.refine does."""
    _run_program(job, stream, None)
    return {"uncertainties": []}


def _run_program(job: Job, stream: TextIO, protocol: Callable[..., Outcome] | None) -> None:
    notes: list[str] = []
    words = [*job.words, "resume=True", "output.overwrite=True"]
    manager, params = read_arguments([*job.files, *words], notes.append)
    params.output.prefix = str(output_folder(job) / PREFIX)
    program = Program(manager, params, parameters.master_phil(), stream)
    program.notes, program.protocol = notes, protocol
    program.validate()
    program.run()


_TASKS: dict[str, Callable[[Step, Job, TextIO], Result]] = {
    "survey": _survey,
    "lead": _lead,
    "propose": _on_replica(_propose),
    "weigh": _on_replica(_weigh),
    "choose": _on_replica(_choose),
    "show": _on_replica(_show),
    "finish": _finish,
    "separate": _separate,
}
