"""What version 0.1.0 saved, with the figures that it recorded."""

import pickle

import pytest
from numpy.testing import assert_allclose
from support import HERE

import robustgee as rg

SAVED = pickle.loads((HERE / "saved" / "format_1" / "extras.pickle").read_bytes())


@pytest.mark.parametrize("number", range(len(SAVED["fits"])))
def test_fits_open_with_and_without_their_rows(number):
    whole, small, text, tuning, link_statistic = SAVED["fits"][number]
    for results in map(pickle.loads, (whole, small, pickle.dumps(pickle.loads(small)))):
        found, expected = (each.partition("Reference:")[0].split() for each in (str(results.summary()), text))
        # A column of the table now shares one precision, where version 0.1.0 gave a small number more digits.
        assert [
            (word, old)
            for word, old in zip(found, expected, strict=True)
            if word != old and f"{float(old):.{len(word.partition('.')[2])}f}" != word
        ] == []
        assert results.tuning == tuning
        for member, shown in (("tau", "tau: {:.3f}"), ("cutoff", "{:.3f}. Subjects")):
            assert not hasattr(results, member) or shown.format(getattr(results, member)) in text
        assert not hasattr(results.family, "alpha") or f"alpha: {results.family.alpha:.4g}" in text
    assert pickle.loads(whole).link_test().statistic == pytest.approx(link_statistic, rel=1e-4)


def test_outputs_open():
    results = pickle.loads(SAVED["fits"][0][0])
    summary, contrast, prediction, margins, summary2, test, structure = map(pickle.loads, SAVED["outputs"])
    assert summary.as_text() == SAVED["fits"][0][2]
    assert_allclose(summary2.tables[1], results.summary_frame())
    assert "Robust GEE" in summary2.as_text()
    assert_allclose(contrast.conf_int()[0], results.conf_int().loc["period"])
    assert_allclose(prediction.summary_frame(), results.get_prediction(rg.datasets.load_epilepsy()[:2]).summary_frame())
    assert_allclose(margins.summary_frame(), results.get_margeff().summary_frame(), rtol=1e-5)
    assert test.pvalue == pytest.approx(results.pvalues["period"])
    assert isinstance(structure, rg.cov_struct.Independence)
