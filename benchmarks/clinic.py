"""What `tbsearch adapt` restores at a clinic with another recorder, on real studies.

Part of each study is the home study, on which `auto` is run. The rest are the clinic's people.
The model is adapted on a few of those, and measured on the others.
"""

import os
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import soundfile

import tbsearch
from benchmarks.accuracy import PROMISES, QUIET
from benchmarks.harness import OUT, STUDIES
from benchmarks.recorders import RECORDERS
from benchmarks.shapes import read_study
from tbsearch.apply.clinic import adapted, plan_adaptation, usable_people
from tbsearch.apply.inputs import load_winners
from tbsearch.apply.scoring import score_patients
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.search.execution.runtime import ray_session
from tbsearch.stats.metrics import auc

SEEDS = [int(seed) for seed in os.environ.get("TBSEARCH_SEEDS", "0,1").split(",")]
"""The method was designed on seeds from 100 on."""
LOCAL_PEOPLE = {"30 negatives": (30, 0), "and 5 positives": (30, 5), "and 30 positives": (30, 30)}
_DRAWS = 20
_FEWEST_TO_MEASURE = 10
_CLINIC_SHARE = 0.4
_CLINIC_SIZES = (40, 80)
"""Each class gives the clinic this share of its people, within these limits if it has enough."""
_SICK_SHARE = 0.3


def clinic(scratch):
    rows = []
    with ray_session(), warnings.catch_warnings(action="ignore"):
        for seed, study in product(SEEDS, STUDIES):
            for each in clinics(scratch / f"{study}-{seed}", study, seed):
                rows += [{"study": study, "seed": seed} | row for row in each.figures()]
                each.check_against_the_command()
            OUT.mkdir(exist_ok=True)
            pd.DataFrame(rows).to_csv(OUT / "clinic.csv", index=False)
    table = pd.DataFrame(rows).drop(columns="seed")
    by_study = table.groupby(["recorder", "local", "study"], sort=False).mean()
    by_study["specificity_off"] = by_study["specificity_change"].abs()
    means = by_study.groupby(["recorder", "local"], sort=False).mean().round(3)
    return {", ".join(key): row.dropna().to_dict() for key, row in means.iterrows()}


def clinics(folder, study, seed):
    """Run the home study, and yield its clinic with each recorder."""
    folder.mkdir()
    rows = read_study(study)
    rng = np.random.default_rng(seed)
    local = []
    for _, own in rows.groupby("label")["patient"]:
        people = rng.permutation(own.unique())
        size = np.clip(round(_CLINIC_SHARE * len(people)), *_CLINIC_SIZES)
        local += list(people[: size if len(people) - size >= 15 else len(people) // 2])
    rows[~rows["patient"].isin(local)].to_csv(folder / "home.csv", index=False)
    keys = QUIET | PROMISES | {"protocol.final": True, "seed": seed}
    run = tbsearch.run("auto", folder / "home.csv", out=folder / "run", **keys)
    at_home = None
    for recorder in RECORDERS:
        manifest = _recorded(rows[rows["patient"].isin(local)], folder / recorder, rng)
        each = Clinic(run, manifest, recorder, seed, at_home)
        at_home = at_home or each
        yield each


def _recorded(rows, folder, rng):
    folder.mkdir()
    paths = {path: folder / f"{number}.flac" for number, path in enumerate(rows["path"].unique())}
    for path, copy in paths.items():
        samples, rate = soundfile.read(path)
        soundfile.write(copy, RECORDERS[folder.name](samples, rate, rng).clip(-1, 1), rate)
    rows.assign(path=rows["path"].map(paths)).to_csv(folder / "clinic.csv", index=False)
    return folder / "clinic.csv"


class Clinic:
    """A clinic's people, scored once. Each draw then takes the steps of `adapt` after scoring."""

    def __init__(self, run, manifest, recorder, seed, at_home=None):
        self.run = run
        self.manifest = manifest
        self.recorder = recorder
        self.seed = seed
        self.settings = run.folder.read_config().parsed_settings
        (self.model,) = load_winners(run.path, None)[1].values()
        self.scored = score_patients([self.model], read_manifest(manifest))
        people = self.scored.table.set_index("patient")[["score"]].dropna()
        self.people = people.assign(label=self.scored.as_given.patients["label"])
        self.at_home = (at_home or self).people

    def figures(self):
        """Yield the mean figures over the draws, for each kind of local people."""
        found = auc(self.people["label"].to_numpy(), self.people["score"].to_numpy())
        own = {"local": "not adapted", "auc": found, "flagged": bool(self.scored.shifts)}
        yield {"recorder": self.recorder} | own | self._rates(self.model, [])
        for sick in (False, True) if self.recorder == "unchanged" else (False,):
            for name, counts in LOCAL_PEOPLE.items():
                if (
                    min(self.people["label"].value_counts().sort_index() - counts)
                    < _FEWEST_TO_MEASURE
                ):
                    continue
                draws = [self._draw(counts, sick, number) for number in range(_DRAWS)]
                recorder = "sicker negatives" if sick else self.recorder
                yield {"recorder": recorder, "local": name} | pd.DataFrame(draws).mean().to_dict()

    def check_against_the_command(self):
        """The whole command must give the threshold that a draw does."""
        local = self._local((30, 5), False, 0)
        folder = self.manifest.parent
        rows = pd.read_csv(self.manifest, dtype={"patient": str})
        rows[rows["patient"].isin(local)].to_csv(folder / "local.csv", index=False)
        if self.recorder == "room" and (model := self._adapted(local, {})):
            whole = tbsearch.adapt(self.run.path, folder / "local.csv", folder / "adapted")
            np.testing.assert_allclose(whole.summary["threshold"], model.thresholds["audio"], 1e-3)

    def _local(self, counts, sick, number):
        """Where negatives are sicker, some are truly positives whom the clinic's test missed."""
        rng = np.random.default_rng([self.seed, number])
        missed = round(_SICK_SHARE * counts[0]) if sick else 0
        sizes = counts[0] - missed, counts[1] + missed
        by_label = self.people.groupby("label").groups.values()
        drawn = [rng.permutation(own)[:size] for own, size in zip(by_label, sizes, strict=True)]
        return list(np.concatenate(drawn))

    def _draw(self, counts, sick, number):
        local = self._local(counts, sick, number)
        model = self._adapted(local, dict.fromkeys(local[: counts[0]], 0))
        return {"refused": 1} if model is None else {"refused": 0} | self._rates(model, local)

    def _adapted(self, local, labels):
        """Return the model that is adapted on these people, or None if their audio is refused."""
        scored = self.scored
        heard = scored.as_scored.take(scored.as_scored.rows["patient"].isin(local).to_numpy())
        given = heard.rows["patient"].map(labels).fillna(heard.rows["label"]).astype(int)
        is_local = scored.table["patient"].isin(local).to_numpy()
        scored = replace(
            scored,
            as_scored=replace(heard, rows=heard.rows.assign(label=given)),
            table=scored.table[is_local],
            warned=scored.warned[is_local],
        )
        try:
            people = usable_people([self.model], scored, [])
        except tbsearch.InputError:
            return None
        plan = plan_adaptation(people, self.settings.threshold, None, None)
        return adapted(self.model, people.scores[0], people, plan, self.settings)

    def _rates(self, model, local):
        """The rates of everyone else, and their change from the same people's at home."""
        rates = []
        for people, own in ((self.people, model), (self.at_home, self.model)):
            others = people.drop(local, errors="ignore")
            right = (others["score"] >= own.thresholds["audio"]) == others["label"]
            rates.append(right.groupby(others["label"]).mean().reindex([0, 1]))
        change = rates[0] - rates[1]
        figures = {"sensitivity": rates[0][1], "specificity": rates[0][0]}
        return figures | {"sensitivity_change": change[1], "specificity_change": change[0]}
