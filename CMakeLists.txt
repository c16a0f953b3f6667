# For cluster sites: installs hpcocp on top of the site's Python, MPI and PETSc. There is nothing to compile.
#     cmake -S . -B build -DCMAKE_INSTALL_PREFIX=/opt/hpcocp -DHPCOCP_PARTITION=compute
#     ctest --test-dir build && cmake --install build
cmake_minimum_required(VERSION 3.20)
project(hpcocp LANGUAGES NONE)

set(HPCOCP_ACCOUNT "" CACHE STRING "The SLURM account in the job scripts")
set(HPCOCP_PARTITION "" CACHE STRING "The SLURM partition in the job scripts")
set(HPCOCP_MODULES "" CACHE STRING "The modules that the job scripts load, separated by spaces")
set(HPCOCP_SRUN_FLAGS "--mpi=pmi2" CACHE STRING "srun's flags for the site's MPI")
set(HPCOCP_PIP_FLAGS "" CACHE STRING "More flags for pip, such as --no-index --no-build-isolation without a network")

find_package(Python3 3.11 REQUIRED COMPONENTS Interpreter)
cmake_path(GET Python3_EXECUTABLE PARENT_PATH python_folder)
find_program(MPIEXEC_EXECUTABLE NAMES mpiexec mpirun HINTS "${python_folder}" REQUIRED DOC "The launcher of mpi4py's MPI")

execute_process(
  COMMAND "${Python3_EXECUTABLE}" -c "import petsc4py, mpi4py; print(petsc4py.__version__, petsc4py.get_config()['PETSC_DIR'])"
  RESULT_VARIABLE failed OUTPUT_VARIABLE petsc OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
if(failed)
  message(FATAL_ERROR "${Python3_EXECUTABLE} has no petsc4py or no mpi4py. Load the site's PETSc module, or set Python3_EXECUTABLE.")
endif()
message(STATUS "Found PETSc: ${petsc}")
message(STATUS "Found MPI launcher: ${MPIEXEC_EXECUTABLE}")

# A virtual environment on top of the site's packages takes hpcocp and whatever the site lacks.
set(environment "${CMAKE_INSTALL_PREFIX}/lib/hpcocp")
separate_arguments(pip_flags UNIX_COMMAND "${HPCOCP_PIP_FLAGS}")
install(CODE "
  execute_process(COMMAND_ERROR_IS_FATAL ANY
    COMMAND \"${Python3_EXECUTABLE}\" -m venv --system-site-packages \"${environment}\")
  execute_process(COMMAND_ERROR_IS_FATAL ANY
    COMMAND \"${environment}/bin/python\" -m pip install --quiet ${pip_flags} \"${PROJECT_SOURCE_DIR}\")
  file(MAKE_DIRECTORY \"${CMAKE_INSTALL_PREFIX}/bin\")
  file(CREATE_LINK \"${environment}/bin/hpcocp\" \"${CMAKE_INSTALL_PREFIX}/bin/hpcocp\" SYMBOLIC)")

set(directives "")
foreach(setting IN ITEMS account partition)
  string(TOUPPER "HPCOCP_${setting}" variable)
  if(${variable})
    string(APPEND directives "#SBATCH --${setting}=${${variable}}\n")
  endif()
endforeach()
set(modules "")
if(HPCOCP_MODULES)
  set(modules "module load ${HPCOCP_MODULES}\n")
endif()
foreach(name IN ITEMS solve.sbatch array.sbatch)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "jobs/${name}")
  file(READ "jobs/${name}" script)
  string(REPLACE "#SBATCH --requeue\n" "#SBATCH --requeue\n${directives}" script "${script}")
  string(REPLACE "# Site settings, which CMake fills in.\n" "${modules}" script "${script}")
  string(REPLACE "HPCOCP:-hpcocp" "HPCOCP:-\"${CMAKE_INSTALL_PREFIX}/bin/hpcocp\"" script "${script}")
  string(REPLACE "---mpi=pmi2" "-${HPCOCP_SRUN_FLAGS}" script "${script}")
  file(WRITE "${PROJECT_BINARY_DIR}/jobs/${name}" "${script}")
  install(FILES "${PROJECT_BINARY_DIR}/jobs/${name}" DESTINATION share/hpcocp/jobs)
endforeach()
install(DIRECTORY jobs meshes DESTINATION share/hpcocp PATTERN "*.sbatch" EXCLUDE PATTERN "__pycache__" EXCLUDE)

enable_testing()
set(selections "collective" "collective and not one_rank" "three_ranks")
foreach(ranks RANGE 1 3)
  list(POP_FRONT selections selection)
  add_test(NAME ranks-${ranks} WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
    COMMAND "${MPIEXEC_EXECUTABLE}" -n ${ranks} "${Python3_EXECUTABLE}" -m pytest tests -x -m "${selection}" -p no:cacheprovider)
  # MPICH's waiting ranks then give way, in case there are fewer cores than ranks.
  set_tests_properties(ranks-${ranks} PROPERTIES PROCESSORS ${ranks} TIMEOUT 3600
    ENVIRONMENT "PYTHONPATH=${PROJECT_SOURCE_DIR}:$ENV{PYTHONPATH};MPIR_CVAR_POLLS_BEFORE_YIELD=1")
endforeach()
