site_name: marc-env
site_description: A benchmark for buffer-aided relay scheduling, scored against the true optimum
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, agents, marc_env]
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
  - pymdownx.highlight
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
  - Tutorial: tutorial.md
  - How to:
      - Pick a scenario: scenarios.md
      - Train the built-in learners: training.md
      - Bring your own learner: learner.md
      - Find where a learner loses: regret.md
      - Watch training in TensorBoard: tensorboard.md
      - Run a benchmark or a sweep: benchmark.md
      - Add your own scheduler: scheduler.md
      - Bring your own objective: objectives.md
      - Use your own measurements: measurements.md
      - Study packets and outage: packets.md
      - Place users at random: placements.md
  - Reference:
      - The environment (MDP): environment.md
      - Baselines: baselines.md
      - Results: results.md
      - Commands: commands.md
      - Files: files.md
      - Python API: api.md
      - Performance: performance.md
      - Glossary: glossary.md
      - Upgrade: upgrade.md
  - Explanation:
      - The model: model.md
      - Relays, deadlines and traffic: network.md
      - What 100% means: yardsticks.md
      - How the default learner works: scorer.md
      - The paper's experiments: paper.md
      - Numerical methods: methods.md
      - Architecture: architecture.md
