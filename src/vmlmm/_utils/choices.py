"""The values that arguments may take, for the command's help, which imports nothing heavy."""

from typing import Literal, get_args

FigureFormat = Literal["pdf", "svg", "png"]
FORMATS: tuple[FigureFormat, ...] = get_args(FigureFormat)
COVARIANCES = ("auto", "learned", "fixed")
MOST_COMPONENTS = 1000  # that can be asked for; the search's time grows with their square
