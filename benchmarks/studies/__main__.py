import os

if __name__ == "__main__":
    # The fits are small, so BLAS threads only compete with the workers. NumPy reads these on import.
    os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"))

    from benchmarks.studies.command import main

    main()
