"""Prints the JSON schema of a config. `make schema` saves it as config/schema.json."""

import json

from pairspec.workflow.config.main import Config

if __name__ == "__main__":
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema"
    } | Config.model_json_schema()
    print(json.dumps(schema, indent=1, ensure_ascii=False))
