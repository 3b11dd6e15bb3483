#!/usr/bin/env bash
# Run the kernel tests, on every instruction set, with bounds checks, AddressSanitizer and UBSan. Needs GCC.
set -euo pipefail
target=$PWD/build/sanitized
pip install --quiet --no-build-isolation --no-deps --upgrade --target "$target" \
    --config-settings=build-dir=build/sanitize \
    --config-settings=setup-args=-Dboundscheck=true \
    --config-settings=setup-args=-Db_sanitize=address,undefined \
    --config-settings=setup-args=-Db_lundef=false \
    --config-settings=setup-args=-Doptimization=1 \
    --config-settings=setup-args=-Dc_args=-fno-sanitize-recover=all .
export MESONPY_EDITABLE_SKIP=$PWD/build/editable PYTHONPATH=$target PYTHONMALLOC=malloc
# Python itself leaks at exit, and one test asks for more memory than exists.
export ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD
python -c 'import sys, vmlmm; sys.exit(not vmlmm.__file__.startswith(sys.argv[1]))' "$target"
# The searches of the thread-count test are slow under the sanitizer; one of them is enough.
export VMLMM_EXAMPLES=${VMLMM_EXAMPLES:-20} PYTEST_ADDOPTS="--capture=sys"
for case in True-default True-paper False-paper; do
    PYTEST_ADDOPTS+=" --deselect tests/kernels/test_kernels.py::test_thread_count_does_not_change_result[$case]"
done
pytest tests/kernels/test_{kernels,golden,whitened,shortlists,series,starts}.py tests/data tests/search/test_search.py::test_any_small_problem_can_be_searched_and_used
