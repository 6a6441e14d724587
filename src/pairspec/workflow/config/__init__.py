"""The workflow's config: a typed model whose errors name the key."""

from pairspec.workflow.config.analysis import Bao, Model, Theory
from pairspec.workflow.config.catalogs import Catalogs
from pairspec.workflow.config.main import Config
from pairspec.workflow.config.parsing import parse_config, read_config, read_yaml
