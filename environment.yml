# From the checkout: conda env create -f environment.yml
name: msmodel
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - charset-normalizer>=3.3
  - defusedxml>=0.7.1
  - ipykernel>=6.29
  - ipython>=8.20
  - ipywidgets>=8.1
  - jinja2>=3.1
  - jupyter_client>=8.6
  - jupyterlab>=4.2
  - latex2mathml>=3.77
  - markupsafe>=2.1
  - matplotlib>=3.9
  - mistune>=3.0
  - nbformat>=5.10
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2.2
  - papermill>=2.6
  - psutil>=5.9
  - pyarrow>=17
  - pydantic>=2.11
  - pygments>=2.17
  - python-calamine>=0.5
  - scipy>=1.15
  - statsmodels>=0.14.4
  - tomli-w>=1.0
  - tqdm>=4.66
  - typer>=0.20
  - xlsxwriter>=3.2
  - pip:
      - "--editable .[dev]"
