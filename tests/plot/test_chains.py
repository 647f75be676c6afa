import pytest

from distgp.plot.chains import interval_text


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.10031, 0.09907, 0.10163), "0.1003 (0.0991 to 0.1016)"),
        ((-273.152, -273.161, -273.143), "-273.152 (-273.161 to -273.143)"),
        ((5012.3, 4870.2, 5160.9), "5012 (4870 to 5161)"),
        ((3.0412e-7, 3.0211e-7, 3.0789e-7), "3.041e-07 (3.021e-07 to 3.079e-07)"),
        ((1e-3, 1e-5, 0.25), "0.001 (1e-05 to 0.25)"),
        ((2.0, 2.0, 2.0), "2 (2 to 2)"),
    ],
)
def test_a_title_has_the_digits_that_its_interval_needs(numbers, text):
    assert interval_text(*numbers) == text
