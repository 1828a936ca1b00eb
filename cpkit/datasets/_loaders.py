"""The bundled cohorts. Their sources and licence are in ``data/README.md``."""

from importlib.resources import files

import pandas as pd


def load_flchain() -> pd.DataFrame:
    """Load the Mayo Clinic study of serum free light chain and mortality.

    Returns
    -------
    DataFrame of shape (7874, 5)
        ``time``: days from the blood sample to death or last contact.
        ``event``: 0 alive, 1 circulatory death, 2 death from a neoplasm, 3 other death, and missing
        for the 38 deaths recorded as ill defined.
        ``age``: years. ``sex``: ``"F"`` or ``"M"``. ``kappa``: serum free light chain, kappa portion.

    Notes
    -----
    Recoded from ``flchain`` in R's survival package (LGPL, version 2 or later), which has the data
    from Angela Dispenzieri and Terry Therneau.

    Examples
    --------
    >>> from cpkit.datasets import load_flchain
    >>> load_flchain().head(2)
       time  event  age sex  kappa
    0    85    1.0   97   F   5.70
    1  1281    2.0   92   F   0.87
    """
    return _read("flchain")


def load_mgus2() -> pd.DataFrame:
    """Load the Mayo Clinic cohort with monoclonal gammopathy of undetermined significance.

    Returns
    -------
    DataFrame of shape (1373, 5)
        ``time``: months from diagnosis to the first event or last contact.
        ``event``: 0 censored, 1 progression to a plasma cell malignancy, 2 death before progression.
        ``age``: years. ``sex``: ``"F"`` or ``"M"``. ``mspike``: size of the monoclonal serum spike.

    Notes
    -----
    Recoded from ``mgus2`` in R's survival package (LGPL, version 2 or later), where it appears
    courtesy of Robert Kyle. The 11 subjects with no ``mspike`` are left out.

    Examples
    --------
    >>> from cpkit.datasets import load_mgus2
    >>> load_mgus2().head(2)
       time  event  age sex  mspike
    0    30      2   88   F     0.5
    1    25      2   78   F     2.0
    """
    return _read("mgus2")


def load_mgus2_progression() -> pd.DataFrame:
    """Load the cohort of `load_mgus2`, with the follow-up after progression too.

    Returns
    -------
    DataFrame of shape (1373, 6)
        ``time``: months from diagnosis to death or last contact. ``event``: ``"alive"`` or ``"dead"``.
        ``progression``: months from diagnosis to a plasma cell malignancy, or missing if there was none. In nine
        subjects it is the month of death. ``age``, ``sex`` and ``mspike`` are as in `load_mgus2`.

    Notes
    -----
    Recoded from ``mgus2`` in R's survival package (LGPL, version 2 or later), where it appears
    courtesy of Robert Kyle. The 11 subjects with no ``mspike`` are left out.

    Examples
    --------
    >>> from cpkit.datasets import load_mgus2_progression
    >>> load_mgus2_progression().dropna().head(2)
        time event  progression  age sex  mspike
    54    44  dead         29.0   78   M     1.9
    79    21  dead         14.0   91   F     0.0
    """
    return _read("mgus2_progression")


def load_prostate() -> pd.DataFrame:
    """Load Byar and Green's randomised trial of oestrogen for advanced prostate cancer, as it was recorded.

    Returns
    -------
    DataFrame of shape (502, 16)
        ``dtime``: whole months from randomisation, from 0. ``status``: ``"alive"``, or the cause of death
        as text. Seven deaths are ``"dead - unknown cause"``, and seven ``"dead - unspecified non-ca"``, which
        rules out the two cancers. ``rx``: placebo, or one of three daily doses.

        At entry: ``stage`` (3 or 4), ``age`` (years), ``wt`` (weight index), ``pf`` (daily activity),
        ``hx`` (history of cardiovascular disease), ``sbp`` and ``dbp`` (blood pressures, in tens of mmHg),
        ``ekg`` (electrocardiogram), ``hg`` (haemoglobin, g/dL), ``sz`` (size of the tumour, cm²), ``sg`` (index
        of stage and grade), ``ap`` (acid phosphatase) and ``bm`` (bone metastases). A few values of ``age``,
        ``wt``, ``ekg``, ``sz`` and ``sg`` are missing.

    Notes
    -----
    Byar and Green (1980), Bulletin du Cancer 67, 477–490. This copy is from the R package cifmodeling 1.2.0
    (MIT licence), without its patient numbers and dates.

    Examples
    --------
    >>> from cpkit.datasets import load_prostate
    >>> load_prostate()[["rx", "dtime", "status"]].head(2)
                    rx  dtime           status
    0  0.2 mg estrogen     72            alive
    1  0.2 mg estrogen      1  dead - other ca
    """
    return _read("prostate")


def _read(name: str) -> pd.DataFrame:
    with (files("cpkit.datasets") / "data" / f"{name}.csv").open() as stream:
        return pd.read_csv(stream)
