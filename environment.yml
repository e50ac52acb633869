# conda env create && conda activate splitlib; the make targets then use this environment.
name: splitlib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - charset-normalizer>=3.4
  - emcee>=3.1
  - h5netcdf>=1.3
  - h5py>=3.11
  - ipykernel>=6.29.4
  - ipywidgets>=8.1
  - joblib>=1.4
  - jupyterlab>=4.2
  - llvmlite>=0.45
  - matplotlib>=3.10.7
  - nbconvert>=7.16.5
  - nbformat>=5.10
  - numpy>=2.0
  - pandas>=2.2
  - papermill>=2.6
  - platformdirs>=4.2
  - psutil>=5.9
  - scipy>=1.17
  - sympy>=1.13
  - tqdm>=4.66
  - xarray>=2025.8
  - pip:
      - antimony>=3.1; sys_platform != 'linux' or platform_machine == 'x86_64'
      - llvmlite<0.46; sys_platform == 'darwin' and platform_machine == 'x86_64'
      - python-libsbml>=5.21.1
      - --editable .[test]
