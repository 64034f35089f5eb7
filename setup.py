"""What pyproject.toml cannot say: packages both discovered and renamed, and the kernels."""

import runpy

from setuptools import find_packages, setup

CATALOGUE = "layerfem.catalogue"

build = runpy.run_path("app/layerfem/kernels/build.py")
kernels = build["builder"]("layerfem.kernels.").distutils_extension(verbose=False)
kernels.optional = True  # Without them, NumPy does their work.

setup(
    ext_modules=[kernels],
    packages=[
        *find_packages("app"),
        *find_packages("meshes"),
        CATALOGUE,
        *(f"{CATALOGUE}.{name}" for name in find_packages("problems")),
    ],
    package_dir={
        "layerfem": "app/layerfem",
        "layergrid": "meshes/layergrid",
        CATALOGUE: "problems",
    },
)
