website:
  sidebar:
    contents:
      - index.ipynb
      - section: Tutorials
        contents:
          - 01_first_fit.ipynb
          - 02_classifier.ipynb
          - 03_larger_than_memory.ipynb
          - 04_xarray.ipynb
          - 05_cluster.ipynb
          - 06_coming_from.ipynb
      - evidence.ipynb
      - limits.ipynb
      - reference.ipynb
      - section: The method
        contents:
          - paper.ipynb
          - 20_losses.ipynb
          - 21_moments.ipynb
          - 22_power.ipynb
          - 30_weights.ipynb
          - 31_filters.ipynb
          - 32_mean.ipynb
          - 40_objective.ipynb
          - 41_erm.ipynb
          - 42_regression.ipynb
          - 43_certificate.ipynb
          - 44_oracles.ipynb
          - 45_acceleration.ipynb
          - 46_moreau.ipynb
          - 47_trials.ipynb
          - 48_groups.ipynb
          - 49_search.ipynb
          - 50_classes.ipynb
          - 51_start.ipynb
          - 52_pipeline.ipynb
      - section: Reports
        contents:
          - 60_inference.ipynb
          - 61_findings.ipynb
          - 62_summary.ipynb
          - 63_flagged.ipynb
          - 64_plots.ipynb
      - section: Estimators
        contents:
          - 08_errors.ipynb
          - 69_saving.ipynb
          - 70_estimator.ipynb
          - 71_models.ipynb
          - 72_path.ipynb
      - section: Rows
        contents:
          - 09_progress.ipynb
          - 10_blocks.ipynb
          - 11_tiles.ipynb
          - 12_survey.ipynb
          - 13_atomic.ipynb
          - 13_staging.ipynb
          - 14_chunks.ipynb
          - 14_sharing.ipynb
          - 15_frames.ipynb
          - 16_grammar.ipynb
          - 17_formula.ipynb
          - 18_labelled.ipynb
          - 18_outputs.ipynb
          - 19_inputs.ipynb
      - section: Files and commands
        contents:
          - 80_dialect.ipynb
          - 81_cells.ipynb
          - 82_text.ipynb
          - 83_files.ipynb
          - 84_writing.ipynb
          - 85_cluster.ipynb
          - 90_datasets.ipynb
          - 91_demo.ipynb
          - 92_commands.ipynb
          - 93_cli.ipynb
          - 99_site.ipynb
