"""Hand the version, dependencies and scripts in settings.ini to setuptools."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import setup

parser = ConfigParser()
parser.read(Path(__file__).with_name("settings.ini"), encoding="utf-8")
settings = parser["DEFAULT"]
tutorials = settings["tutorial_requirements"].split()

setup(
    version=settings["version"],
    python_requires=f">={settings['min_python']}",
    install_requires=settings["requirements"].split(),
    extras_require={"tutorials": tutorials, "dev": settings["dev_requirements"].split() + tutorials},
    entry_points={"console_scripts": settings["console_scripts"].split()},
)
