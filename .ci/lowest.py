"""Print each requirement of setup.cfg that has a lower bound, pinned to that release series."""

import configparser
import re

config = configparser.ConfigParser()
config.read("setup.cfg")
lists = [config["options"]["install_requires"], config["options.extras_require"]["test"]]
for name, version in re.findall(r"([\w-]+)>=([\d.]+)", "\n".join(lists)):
    if name != "pytest":
        print(f"{name}=={version}.*")
