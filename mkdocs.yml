site_name: zrls-gym
site_description: A Gymnasium safety shield that learns a set of models online
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site can be read straight from the disk
hooks: [.ci/site_hooks.py]  # the front page and the navigation come from README.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/staged]  # the hooks copy the package there
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [.ci/site_hooks.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
