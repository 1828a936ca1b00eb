"""Write fits with a diverging coefficient. The stored file came from running this under the release of format 1."""

import gzip
import pickle
import warnings
from pathlib import Path

from tests.helpers.fitters import REGRESSIONS, fit
from tests.helpers.samples import plain_cohort

FILE = Path(__file__).with_name("diverged-format-1.pickle.gz")

if __name__ == "__main__":
    df = plain_cohort(80, unknown=0, tied=False)
    with warnings.catch_warnings(action="ignore"):
        fits = [fit(kind, df.assign(g=df.g * (df.event != 2))) for kind in REGRESSIONS]
    FILE.write_bytes(gzip.compress(pickle.dumps(fits), mtime=0))
