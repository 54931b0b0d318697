from nh_mpi.cli.main import run_program

run_program()
