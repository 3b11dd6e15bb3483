#!/usr/bin/env bash
# Install the wheel, the sdist and this repository's git URL, each with no extras into a clean environment
# outside the checkout, and run the command. The git install is built without OpenMP.
set -euo pipefail
project=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

check() {
    local name=$1 openmp=$2
    shift 2
    echo "== $name"
    mkdir "$scratch/$name"
    cd "$scratch/$name"
    "${PYTHON:-python3}" -m venv env
    env/bin/pip install --quiet "$@"
    env/bin/python -c 'import vmlmm; vmlmm.show_config()' | tee config.txt
    grep -q "OpenMP: $openmp" config.txt
    env/bin/vmlmm demo
    env/bin/python -c 'import pandas, vmlmm
study = vmlmm.simulate.paper_study(random_state=0)
pandas.DataFrame(study.Y, columns=[f"t{t:.0f}" for t in study.times]).rename(index="g{}".format).to_csv("table.csv")'
    env/bin/vmlmm fit table.csv --seed 0 --out results
    test "$(wc -l < results/clusters.tsv)" -eq 500
}

"${PYTHON:-python3}" -m zipfile --list dist/*.whl | grep 'vmlmm.libs/libgomp'
check wheel yes "$project"/dist/*.whl
check sdist yes "$project"/dist/*.tar.gz
check git no --config-settings=setup-args=-Dopenmp=disabled "git+file://$project"
