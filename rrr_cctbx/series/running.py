"""The course of a series: its steps in order, and what is decided between them.

Every decision is saved when it is made, and read back before it is used. So a series that is
started again goes through the same course, and only does the steps that have left no result.
"""

import contextlib
import functools
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cctbx import miller
from cctbx.array_family import flex
from libtbx.utils import Sorry

from rrr_cctbx.app.checkpoint import STATE_SUFFIX
from rrr_cctbx.batch.attempt import PREFIX, fingerprint_of
from rrr_cctbx.batch.executors import Executor
from rrr_cctbx.batch.jobs import Job
from rrr_cctbx.core.settings.series import SeriesSettings
from rrr_cctbx.report.words import counted
from rrr_cctbx.series import free_flags, pooling, steps, store, survey
from rrr_cctbx.series.candidates import Candidate, shortlist
from rrr_cctbx.series.membership import Member, sorted_out
from rrr_cctbx.series.steps import Result, Step, output_folder, shared_file

WORK = ".series"  # the folder, within the output, that holds the jobs' folders
_MOST_ROUNDS = 2  # after the lead's own run, which has found most of what there is
_PROPOSERS = 3  # after the first round, each move is screened in about so many replicas
_FREE_SET = "free.mtz"  # in the folder of a job whose flags have changed


@dataclass
class Course:
    """What has become of a series."""

    jobs: dict[str, Job]  # those that are still in it
    members: dict[str, Member] = field(default_factory=dict)
    flags: dict[str, free_flags.Flags] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason
    failed: bool = False  # whether a data set was lost after it had been admitted
    lead: str | None = None
    rounds: list[dict[str, Any]] = field(default_factory=list)
    uncertainties: dict[str, list] = field(default_factory=dict)  # those that no JSON file has
    notes: list[str] = field(default_factory=list)


class Series:
    """Takes some jobs through a series. With ``here``, their steps run in this process."""

    def __init__(
        self, jobs: Sequence[Job], executor: Executor, here: bool, say: Callable[[str], None]
    ) -> None:
        self._course = Course({job.name: job for job in jobs})
        self._folder = jobs[0].folder.parent
        self._executor, self._here, self._say = executor, here, say
        self._settings = SeriesSettings()

    def run(self, shares: bool) -> Course:
        """Do all that is left to do. Unless it ``shares`` conformers, each data set goes alone."""
        course = self._course
        self._admit()
        last = Step("separate")
        if shares and len(course.jobs) > 1:
            self._lead()
            rounds = 0
            while rounds < _MOST_ROUNDS and self._round(rounds):
                rounds += 1
            self._decided("shown", rounds, self._shown)
            last = Step("finish", rounds)
        for job in course.jobs.values():
            if not all((output_folder(job) / f"{PREFIX}.{x}").exists() for x in ("cif", "json")):
                last.result(job).unlink(missing_ok=True)
        results = self._each("Finishing", last)
        course.uncertainties = {name: each["uncertainties"] for name, each in results.items()}
        return course

    def _admit(self) -> None:
        """Read every data set, leave out those that do not belong, and agree on the free set."""
        course, step = self._course, Step("survey")
        prints = {name: fingerprint_of(job) for name, job in course.jobs.items()}
        for name, job in course.jobs.items():
            job.folder.mkdir(parents=True, exist_ok=True)
            mark = job.folder / f"input{store.SUFFIX}"
            if not mark.exists() or store.read(mark)["fingerprint"] != prints[name]:
                step.result(job).unlink(missing_ok=True)
                store.write(mark, {"fingerprint": prints[name]})
        surveys = {
            name: survey.Survey(**each) for name, each in self._each("Reading", step).items()
        }
        course.failed = False
        course.members, misfits = sorted_out(surveys)
        for name, why in misfits.items():
            self._leave_out(name, why)
        self._check_plan({name: prints[name] for name in course.members})

        course.flags = free_flags.common_free_set(course.members)
        for name, member in course.members.items():
            course.jobs[name] = _as_member(course.jobs[name], member.survey, course.flags[name])
            if member.survey.reindexed:
                self._note(f"{name} was reindexed by {member.survey.reindexed}, to fit its model.")
        for line in (
            free_flags.cost_in_words(course.members, course.flags) if len(course.jobs) > 1 else ()
        ):
            self._note(line)

    def _check_plan(self, prints: dict[str, str]) -> None:
        """Go on with the series that the folder holds, if it is this one. Otherwise start anew."""
        path, jobs = shared_file(self._folder, "plan"), self._course.jobs.values()
        plan = {"members": list(prints), "fingerprints": list(prints.values())}
        if path.exists() and store.read(path) == plan:
            return
        output = self._folder.parent
        results = [*output.glob("series.*")]
        results += [file for job in jobs for file in output_folder(job).glob(f"{PREFIX}.*")]
        if (results or path.exists()) and not any(job.overwrite for job in jobs):
            raise Sorry(
                f"{output} holds the results of other input or parameters. "
                "Add --overwrite to replace them, or choose another --output."
            )
        stale = [path, *self._folder.glob("@*"), output / "series.json", output / "series.html"]
        for job in jobs:
            kept = Step("survey").result(job).name, f"input{store.SUFFIX}"
            stale += [file for file in job.folder.glob("*.npz") if file.name not in kept]
            stale.append(output_folder(job) / f"{PREFIX}{STATE_SUFFIX}")
        for file in stale:
            file.unlink(missing_ok=True)
        store.write(path, plan)

    def _lead(self) -> None:
        """Give the data set that has the most reflections a run of its own."""
        course = self._course
        while course.lead not in course.jobs:
            course.lead = max(course.jobs, key=lambda name: len(course.flags[name].free))
            self._each(f"The lead's own run, on {course.lead}", Step("lead"), [course.lead])
        path = shared_file(self._folder, steps.LEAD)
        if not path.exists():
            shutil.copyfile(
                Step("lead").result(course.jobs[course.lead]), path.with_suffix(".part")
            )
            path.with_suffix(".part").replace(path)

    def _round(self, number: int) -> bool:
        """Propose, weigh and decide. Return whether any change was accepted."""
        listed = self._decided("shortlist", number, self._shortlist)
        accepted = []
        if listed["candidates"] and self._decided("ranked", number, self._ranked)["candidates"]:
            accepted = self._decided("accepted", number, self._accepted)["candidates"]
        names = [Candidate(**each).name for each in accepted]
        weighed, shared = len(listed["candidates"]), listed["shared"]
        self._course.rounds.append({"shared_error": shared, "weighed": weighed, "accepted": names})
        self._say(
            f"Round {number + 1}: {counted(weighed, 'change')} weighed, and {len(names)} accepted. "
            f"The data sets share {shared:.0%} of their error."
        )
        return bool(accepted)

    def _shortlist(self, number: int) -> Result:
        course = self._course
        stride = 1 if number == 0 else max(len(course.jobs) // _PROPOSERS, 1)
        results = self._each(f"Round {number + 1}, proposing", Step("propose", number, stride))
        residuals = [
            (course.members[name].keys(each["indices"]), each["residuals"])
            for name, each in results.items()
        ]
        found = shortlist(Candidate(**c) for each in results.values() for c in each["candidates"])
        return {"candidates": list(map(vars, found)), "shared": pooling.shared_fraction(residuals)}

    def _ranked(self, number: int) -> Result:
        """List the candidates that the judge accepts, the best first."""
        listed = store.read(shared_file(self._folder, "shortlist", number))
        results = self._each(f"Round {number + 1}, weighing", Step("weigh", number))
        judged = []
        for k, fields in enumerate(listed["candidates"]):
            if gains := [
                each["gains"][k] for each in results.values() if each["gains"][k] is not None
            ]:
                found = pooling.judged(Candidate(**fields), gains, listed["shared"], self._settings)
                judged += [(found.net_gain, fields)] if found.accepted else []
        return {"candidates": [fields for _, fields in sorted(judged, key=lambda pair: -pair[0])]}

    def _accepted(self, number: int) -> Result:
        """Have one replica choose those that do not disturb each other, for all to take."""
        course, results = self._course, dict[str, Result]()
        while not results:
            name = course.lead if course.lead in course.jobs else next(iter(course.jobs))
            results = self._each(f"Round {number + 1}, choosing", Step("choose", number), [name])
        ranked = store.read(shared_file(self._folder, "ranked", number))["candidates"]
        return {"candidates": [ranked[k] for k in results[name]["chosen"]]}

    def _shown(self, rounds: int) -> Result:
        """Have each replica leave its model for the others, and list those that did."""
        return {"names": list(self._each("Comparing the models", Step("show", rounds)))}

    def _decided(self, name: str, number: int, decide: Callable[[int], Result]) -> Result:
        path = shared_file(self._folder, name, number)
        if not path.exists():
            store.write(path, decide(number))
        return store.read(path)

    def _each(self, title: str, step: Step, names: Sequence[str] = ()) -> dict[str, Result]:
        """Do a step for these data sets, or for all. One for which it fails leaves the series."""
        course = self._course
        jobs = [course.jobs[name] for name in names or course.jobs]
        if waiting := [job for job in jobs if not step.result(job).exists()]:
            self._say(title if names else f"{title}: {counted(len(waiting), 'data set')}")
            attempt = functools.partial(steps.attempt, step, self._here)
            with contextlib.closing(self._executor(waiting, attempt)) as attempts:
                errors = {each.job.name: each.error for each in attempts}
            for job in waiting:
                if (error := errors[job.name]) is not None:
                    course.failed = True
                    self._leave_out(job.name, error)
        if not course.jobs:
            reasons = "".join(f"\n  {name}: {why}" for name, why in course.left_out.items())
            raise Sorry(f"No data set is left.{reasons}")
        return {job.name: store.read(step.result(job)) for job in jobs if job.name in course.jobs}

    def _leave_out(self, name: str, why: str) -> None:
        del self._course.jobs[name]
        self._course.left_out[name] = " ".join(why.split())
        self._say(f"Left out: {name}. {self._course.left_out[name]}")

    def _note(self, line: str) -> None:
        self._course.notes.append(line)
        self._say(line)


def _as_member(job: Job, own: survey.Survey, flags: free_flags.Flags) -> Job:
    """The job with the indices that suit its model, and with the free set of the series."""
    if own.reindexed:
        job = survey.with_file(job, survey.REINDEXED, own.words)
    if not (flags.once_fitted or flags.once_free):
        return job
    reflections = miller.set(own.symmetry, flex.miller_index(own.indices.tolist()), False)
    work = reflections.array(flex.int((~flags.free).astype(np.int32)))
    survey.write_mtz(job.folder / _FREE_SET, None, **{survey.FLAG_LABEL: work})
    return survey.with_file(job, _FREE_SET, survey.flag_words(_FREE_SET, 0))
