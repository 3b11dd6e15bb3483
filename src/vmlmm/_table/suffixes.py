"""What pipelines add to the name of a sample."""

import re

_STEPS = (
    "aligned|sortedbycoord|totranscriptome|out|sorted|sort|dedup|markdup|rmdup|umi_dedup|mlb|cln|filtered"
    "|trimmed|merged|unique|genome|transcriptome|counts?|htseq|featurecounts?|genes|isoforms"
)
# Names that a tool gives to its output, after the sample's name or in the sample's folder.
_OUTPUTS = r"aligned|readspergene|quant|abundance|accepted_hits"
_TYPES = r"bam|sam|cram|cel|fastq|fq|txt|tsv|csv|tab|sf|h5|results|counts?"
_SUFFIX = re.compile(
    rf"(?:[._-]?(?:{_OUTPUTS}))?(?:[._](?:{_STEPS}))*\.(?:{_TYPES})(?:\.gz)?$", re.IGNORECASE
)


def _parts(name: str) -> list[str]:
    """The folders and the bare name of a pipeline's file; any other name whole."""
    return re.split(r"[/\\]", _SUFFIX.sub("", name)) if len(name) < 1000 and _SUFFIX.search(name) else [name]


def sample_stem(name: str) -> str:
    """Reduce "star/wt_0.markdup.sorted.bam" and "wt_0/quant.sf" alike to "wt_0"."""
    return next((part for part in reversed(_parts(name)) if part), name)


def sample_folder(name: str) -> str:
    """Some aligners give every file the same name, in a folder named for the sample."""
    return _parts(name)[-2:][0]
