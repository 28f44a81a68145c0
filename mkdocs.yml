site_name: elmcvx
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [site.css]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            inherited_members: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - The course:
      - notebooks/1-first-steps.md
      - notebooks/2-constraints.md
      - notebooks/3-the-cvxpy-problem.md
      - notebooks/4-property-tests.md
      - notebooks/5-error-bars.md
      - notebooks/6-knowledge.md
      - notebooks/7-likelihood-ratios.md
      - notebooks/8-a-network-and-a-profile.md
      - notebooks/9-weibull-sum.md
      - notebooks/10-your-own-problem.md
      - notebooks/11-a-years-losses.md
      - notebooks/12-beyond-rare-events.md
      - notebooks/13-an-ising-model.md
      - notebooks/14-unknowns.md
      - teaching.md
  - The formulation: [formulation.md, constraints.md, estimates.md, unknowns.md, simulations.md, error-bars.md, mathematics.md]
  - Applications: [methods.md, costly-models.md, risk.md, evidence.md, integrals.md, parallel.md]
  - Background: [coming-from.md, thesis.md, limits.md, benchmarks.md, bibliography.md, architecture.md]
  - Names: [api.md, reference.md]
