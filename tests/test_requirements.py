import configparser

from packaging.requirements import Requirement
from support import ROOT


def test_every_requirement_has_a_lower_bound_that_shuts_out_the_versions_known_to_fail():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lines = (setup["options"]["install_requires"] + setup["options.extras_require"]["dev"]).split()
    allowed = {requirement.name: requirement.specifier for requirement in map(Requirement, lines)}
    assert [name for name, bounds in allowed.items() if ">=" not in str(bounds)] == []
    assert "3.1.2" not in allowed["openpyxl"] and "0.21.0" not in allowed["arviz"] and "2.0.0" not in allowed["numpy"]
