# Sets PYTHON_EXECUTABLE to the Python that has GNU Radio, and GR_PYTHON_DIR to its package directory in the prefix.

function(python_can_import result python modules)
    execute_process(COMMAND "${python}" -c "import ${modules}" RESULT_VARIABLE status OUTPUT_QUIET ERROR_QUIET)
    string(COMPARE EQUAL "${status}" 0 imported)
    set(${result} ${imported} PARENT_SCOPE)
endfunction()

# find_package(Python3) takes the first Python on PATH, which is often not GNU Radio's. GRC's first line names that.
if(PYTHON_EXECUTABLE)
    set(candidates "${PYTHON_EXECUTABLE}")
else()
    set(candidates /usr/bin/python3 python3)
    find_program(GRC_EXECUTABLE gnuradio-companion)
    if(GRC_EXECUTABLE)
        file(STRINGS "${GRC_EXECUTABLE}" first_line LIMIT_COUNT 1 ENCODING UTF-8)
        string(REGEX REPLACE "^#! *(/usr/bin/env +)?" "" grc_python "${first_line}")
        list(PREPEND candidates "${grc_python}")
    endif()
endif()

foreach(candidate IN LISTS candidates)
    python_can_import(has_gnuradio "${candidate}" gnuradio.gr)
    if(has_gnuradio)
        execute_process(COMMAND "${candidate}" -c "import sys; print(sys.executable, end='')" OUTPUT_VARIABLE python)
        break()
    endif()
endforeach()
if(NOT has_gnuradio)
    list(REMOVE_DUPLICATES candidates)
    list(JOIN candidates ", " candidate_list)
    message(FATAL_ERROR "No Python here imports GNU Radio (tried ${candidate_list}). Install GNU Radio 3.10, "
                        "or name its Python with -DPYTHON_EXECUTABLE=FILE.")
endif()
set(PYTHON_EXECUTABLE "${python}" CACHE FILEPATH "The Python that has GNU Radio" FORCE)

python_can_import(has_scipy "${PYTHON_EXECUTABLE}" scipy)
if(NOT has_scipy)
    message(FATAL_ERROR "${PYTHON_EXECUTABLE} has no SciPy. On Debian and Ubuntu: sudo apt install python3-scipy")
endif()

# Not cached, so that it follows a changed prefix. -DGR_PYTHON_DIR=DIRECTORY overrides it.
if(NOT GR_PYTHON_DIR)
    execute_process(
        COMMAND "${PYTHON_EXECUTABLE}" -c [[
import os, site, sys
prefix = os.path.realpath(sys.argv[1])
search_paths = [os.path.relpath(os.path.realpath(directory), prefix)
            for directory in [*site.getsitepackages(), site.getusersitepackages()] ]
default_path = "lib/python%d.%d/site-packages" % sys.version_info[:2]
print(next((directory for directory in search_paths if directory.startswith("lib")), default_path), end="")
]] "${CMAKE_INSTALL_PREFIX}"
        OUTPUT_VARIABLE GR_PYTHON_DIR)
endif()
message(STATUS "Python with GNU Radio: ${PYTHON_EXECUTABLE}")
message(STATUS "Python package directory in ${CMAKE_INSTALL_PREFIX}: ${GR_PYTHON_DIR}")
