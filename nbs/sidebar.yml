website:
  sidebar:
    contents:
      - text: Home
        href: index.ipynb
      - section: Getting started
        contents:
          - tutorials/01_first_fit.ipynb
          - tutorials/08_coming_from.ipynb
      - section: Concepts
        contents:
          - concepts.ipynb
          - tutorials/00_why.ipynb
          - choosing.ipynb
      - section: Guides
        contents:
          - guides/22_summary_and_plots.ipynb
          - guides/23_warnings.ipynb
          - guides/24_contamination.ipynb
          - guides/21_formulas.ipynb
          - guides/25_inference.ipynb
          - tutorials/10_wrong_values.ipynb
          - tutorials/03_larger_than_memory.ipynb
          - tutorials/05_cluster.ipynb
          - tutorials/04_xarray.ipynb
          - guides/26_command_line.ipynb
      - section: Case studies
        contents:
          - tutorials/06_study.ipynb
          - tutorials/11_suppliers.ipynb
          - tutorials/02_classifier.ipynb
          - tutorials/07_claims.ipynb
          - tutorials/12_trial.ipynb
          - tutorials/13_backdoor.ipynb
      - section: The method
        contents:
          - 04_selection/400_estimator.ipynb
          - 04_selection/401_rebuilt.ipynb
          - paper.ipynb
          - tutorials/09_paper.ipynb
      - evidence.ipynb
      - limits.ipynb
      - section: Reference
        contents: reference/*.ipynb
      - section: Internals
        contents:
          - section: Families and moments
            contents: 01_families/*.ipynb
          - section: Filtering
            contents: 02_filtering/*.ipynb
          - section: The paper's solvers
            contents: 03_solvers/*.ipynb
          - section: The choice of rows
            contents: 04_selection/4[1-9]*.ipynb
          - section: Wrong values
            contents: 04_cells/*.ipynb
          - section: The fit
            contents: 05_fit/*.ipynb
          - section: What to fit
            contents: 05_problem/*.ipynb
          - section: The steps of a fit
            contents: 05_steps/*.ipynb
          - section: Standard errors
            contents: 05_inference/*.ipynb
          - section: Diagnostics
            contents: 05_diagnostics/*.ipynb
          - section: Absorbed effects
            contents: 05_effects/*.ipynb
          - section: Instruments
            contents: 05_instruments/*.ipynb
          - section: Sources
            contents: 05_sources/*.ipynb
          - section: Influence
            contents: 05_influence/*.ipynb
          - section: Reports
            contents: 06_report/*.ipynb
          - section: Estimators
            contents: 07_estimators/*.ipynb
          - section: Rows
            contents: 08_rows/*.ipynb
          - section: Inputs
            contents: 09_inputs/*.ipynb
          - section: Files
            contents: 10_files/*.ipynb
          - section: Commands
            contents: 11_commands/*.ipynb
