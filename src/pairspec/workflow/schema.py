"""Prints the JSON schema of a config. `make schema` saves it as config/schema.json.

A key's description is the docstring below it. pydantic is slow to find these, so it looks for them
only if the variable PAIRSPEC_DESCRIBE_KEYS is set before the config's classes are made.
"""

import json
import os

if __name__ == "__main__":
    os.environ["PAIRSPEC_DESCRIBE_KEYS"] = "1"
    from pairspec.workflow.config import Config

    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(draft | Config.model_json_schema(), indent=1, ensure_ascii=False))
