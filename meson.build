project(
  'vmlmm', 'c', 'cython',
  version: run_command(find_program('python3', 'python'), 'src/vmlmm/_version.py', check: true).stdout().strip(),
  license: 'BSD-3-Clause',
  meson_version: '>=1.2',
  default_options: ['buildtype=release'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
libomp = get_option('libomp')
if libomp == ''
  openmp = dependency('openmp', required: get_option('openmp'))
else
  # Apple's Clang knows OpenMP, but refuses the plain flag and has no runtime.
  openmp = declare_dependency(
    compile_args: ['-Xpreprocessor', '-fopenmp', '-I' + libomp / 'include'],
    link_args: ['-L' + libomp / 'lib', '-lomp', '-Wl,-rpath,' + libomp / 'lib'],
  )
endif
libm = cc.find_library('m', required: false)

cython_args = [
  '-X', 'language_level=3,cdivision=True,wraparound=False,initializedcheck=False,auto_pickle=False',
  '-X', 'boundscheck=' + (get_option('boundscheck') ? 'True' : 'False'),
]
c_args = cc.get_supported_arguments('-fno-math-errno')

if host_machine.system() == 'windows' and cc.get_id() == 'gcc'
  # There GCC aligns the stack to only 16 bytes, but would move wider vectors to it as if they were aligned.
  c_args += ['-DMS_WIN64', '-Wa,-muse-unaligned-vector-move']
endif

# Only the named builds use newer instructions, and `host` chooses among them when the package runs.
# SSE3, which NumPy needs too, loads one number into both lanes at once.
least = host_machine.cpu_family() == 'x86_64' and cc.get_id() in ['gcc', 'clang'] ? ['-msse3'] : []
kernels = {'host': [], 'ragged': [], 'whitening': [], 'portable': least, 'shapes_portable': least}
kernels += {'cohort/series_portable': least}
if get_option('dispatch') and host_machine.cpu_family() == 'x86_64' and cc.get_id() in ['gcc', 'clang']
  c_args += '-DVMLMM_DISPATCH'
  kernels += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mavx512dq', '-mfma']}
  kernels += {'shapes_avx2': kernels['avx2']}
  kernels += {'cohort/series_avx2': kernels['avx2'], 'cohort/series_avx512': kernels['avx512']}
endif

folder = 'src/vmlmm/_kernels'
foreach name, flags : kernels
  py.extension_module(
    name.split('/')[-1], folder / name + '.pyx',
    c_args: c_args + flags,
    cython_args: cython_args,
    dependencies: [openmp, libm],
    include_directories: folder / 'vectors',
    install: true,
    subdir: name.startswith('cohort/') ? 'vmlmm/_kernels/cohort' : 'vmlmm/_kernels',
  )
endforeach

# Python files are installed as they are. The kernels' sources stay out of the wheel.
left_out = ['_kernels/enums.pxi', '_kernels/sweeps.pxi', '_kernels/avx2.pyx', '_kernels/avx512.pyx', '_kernels/shapes_avx2.pyx']
foreach name : ['series_avx2.pyx', 'series_avx512.pyx', 'driver.pxi', 'series.pxi', 'links.pxi', 'tilts.pxi', 'cells.pxi', 'linked.pxi']
  left_out += '_kernels/cohort' / name
endforeach
foreach name, flags : kernels
  left_out += '_kernels' / name + '.pyx'
endforeach
install_subdir(
  'src/vmlmm',
  install_dir: py.get_install_dir(),
  exclude_files: left_out,
  exclude_directories: ['_kernels/passes', '_kernels/runs', '_kernels/starts', '_kernels/vectors'],
)
