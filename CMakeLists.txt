cmake_minimum_required(VERSION 3.16)
project(gr-mskai LANGUAGES NONE)

include(cmake/GnuRadioPython.cmake)

set(package "${PROJECT_SOURCE_DIR}/python/mskai")
set(installed_package "${GR_PYTHON_DIR}/gnuradio/mskai")

install(DIRECTORY "${package}/" DESTINATION "${installed_package}"
        FILES_MATCHING REGEX "\\.(py|html|css|js)$" PATTERN "py.typed" PATTERN "__pycache__" EXCLUDE)
# GRC reads the first copy. The second is for "mskai grc link", and for "mskai doctor" to compare with.
foreach(destination share/gnuradio/grc/blocks "${installed_package}/grc")
    install(DIRECTORY grc/ DESTINATION "${destination}" FILES_MATCHING PATTERN "*.yml")
endforeach()
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/mskai
        USE_SOURCE_PERMISSIONS PATTERN "__pycache__" EXCLUDE)

string(REGEX REPLACE "([\"\\\\])" "\\\\\\1" escaped_python_dir "${GR_PYTHON_DIR}")
configure_file(cmake/mskai.in mskai @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/mskai" DESTINATION bin)

add_custom_target(uninstall
    COMMAND "${CMAKE_COMMAND}" -P "${PROJECT_SOURCE_DIR}/cmake/Uninstall.cmake"
    WORKING_DIRECTORY "${PROJECT_BINARY_DIR}" VERBATIM)

# The tests import the source as gnuradio.mskai through this link, so they run before anything is installed.
enable_testing()
set(test_modules "${PROJECT_BINARY_DIR}/test_modules")
file(MAKE_DIRECTORY "${test_modules}/gnuradio")
file(CREATE_LINK "${package}" "${test_modules}/gnuradio/mskai" SYMBOLIC)

function(add_python_test name)
    add_test(NAME ${name} COMMAND "${PYTHON_EXECUTABLE}" ${ARGN} WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
    set_tests_properties(${name} PROPERTIES TIMEOUT 1200 ENVIRONMENT "PYTHONPATH=${test_modules}:$ENV{PYTHONPATH}")
endfunction()

add_python_test(flowgraph -m gnuradio.mskai.install.smoke_test)
python_can_import(has_test_tools "${PYTHON_EXECUTABLE}" "matplotlib, pytest, pytest_timeout, tqdm")
if(has_test_tools)
    add_python_test(suite -m pytest)
else()
    message(STATUS "ctest will run one flowgraph. The whole suite needs pytest, pytest-timeout, tqdm and "
                   "Matplotlib; \"./run test\" installs them and runs it.")
endif()
