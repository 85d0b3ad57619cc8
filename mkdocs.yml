site_name: marc-env
site_description: A benchmark for buffer-aided relay scheduling, scored against the true optimum
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, agents, marc_env]
extra_css: [style.css]

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Home: index.md
  - Start:
      - Installing: install.md
      - Tutorial: tutorial.md
  - The environment:
      - The MDP: environment.md
      - Scenarios: scenarios.md
      - The model's equations: model.md
      - Your own channels: channels.md
  - Agents:
      - The Proposition 1 expert: expert.md
      - Baselines: baselines.md
      - Training: training.md
      - TensorBoard: tensorboard.md
      - Your learner: learner.md
      - Your objective: objectives.md
  - Evaluating:
      - Scores and regret: scores.md
      - Benchmarks and sweeps: benchmark.md
      - Results: results.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Files: files.md
      - Rules and limits: rules.md
      - Numerical methods: methods.md
      - Glossary: glossary.md
  - The project:
      - Changelog: changelog.md
      - Contributing: contributing.md
