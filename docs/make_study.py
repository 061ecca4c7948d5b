"""Write the synthetic study and clinic of the second tutorial into the working folder."""

from pathlib import Path

import pandas as pd

from tbsearch.config.settings import SyntheticSettings
from tbsearch.data.synthetic import synthetic_manifest

cohort = SyntheticSettings(patients=380, visits=2, devices=3, coughs=2, effect=2)
manifest = synthetic_manifest(Path("audio").absolute(), cohort, seed=0)

clips = pd.read_csv(manifest, usecols=["path", "patient", "visit", "device", "label"])
clips["path"] = [manifest.parent / path for path in clips["path"]]
patient_number = pd.factorize(clips["patient"])[0]
is_new_phone = clips["device"] == "phone-c"
at_clinic = is_new_phone & (clips["visit"] == 1)

parts = {
    "study": ~is_new_phone & (patient_number < 120),
    "local": at_clinic & (patient_number >= 120) & (patient_number < 180),
    "later": at_clinic & (patient_number >= 180),
}
for name, is_in_part in parts.items():
    Path(name).mkdir()
    # tbsearch marks every result from a manifest of this name as synthetic.
    clips[is_in_part].to_csv(Path(name, "synthetic.csv"), index=False)
