# Paths are relative to nbs/, where a link to this file lies. `make docs` builds the site.
project:
  type: website
  output-dir: _docs

format:
  html:
    theme: litera
    css: styles.css
    toc: true

website:
  title: ddp-nb
  search: true
  page-navigation: true
  sidebar:
    style: docked
    collapse-level: 2
    contents:
      - text: Overview
        href: index.ipynb
      - section: The paper
        contents:
          - { text: 1. Kelley's method, href: methods/kelley.ipynb }
          - { text: 2. DDP, href: methods/ddp.ipynb }
          - { text: 3. Explorative DDP, href: methods/eddp.ipynb }
          - { text: 4. Stochastic DDP, href: methods/sddp.ipynb }
          - { text: 5. Several paths, href: methods/multipath.ipynb }
          - guides/experiments.ipynb
          - methods/certify.ipynb
          - guides/results.ipynb
      - section: Guides
        contents:
          - guides/first_steps.ipynb
          - guides/hydro.ipynb
          - guides/portfolio.ipynb
          - guides/choosing.ipynb
          - guides/troubleshooting.ipynb
          - guides/command_line.ipynb
          - guides/migrating.ipynb
          - examples.ipynb
      - section: Extensions
        contents:
          - guides/risk.ipynb
          - guides/markov.ipynb
          - guides/infinite.ipynb
      - guides/performance.ipynb
      - guides/api.ipynb
      - section: Internals
        contents:
          - section: commands
            contents: [cli.ipynb, main.ipynb, commands/*.ipynb]
          - section: theory
            contents: [theory/*.ipynb]
          - section: methods
            contents:
              - methods/passes.ipynb
              - methods/loop.ipynb
              - methods/settings.ipynb
              - methods/stopping.ipynb
              - methods/progress.ipynb
              - methods/result.ipynb
              - methods/master.ipynb
              - methods/saturated.ipynb
              - methods/proof.ipynb
              - methods/tree.ipynb
              - methods/inner.ipynb
              - methods/frames.ipynb
              - methods/extensive.ipynb
              - methods/infeasible.ipynb
              - methods/unbounded.ipynb
          - section: policy
            contents: [policy/*.ipynb]
          - section: engines
            contents: [engines/*.ipynb]
          - section: formats
            contents: [formats/*.ipynb]
          - section: model
            contents: [model/*.ipynb]
          - section: core
            contents: [core/*.ipynb]
      - guides/contributing.ipynb
