import pytest
from convergence import observed_rate, predicted_rate


@pytest.mark.parametrize("algorithm", ["uncentered", "partially_centered", "fully_centered"])
def test_rate_of_convergence_is_the_predicted_spectral_radius(algorithm):
    assert observed_rate(algorithm) == pytest.approx(predicted_rate(algorithm), abs=1e-4)
