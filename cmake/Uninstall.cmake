# Removes what the last "cmake --install" from the current directory installed.
cmake_minimum_required(VERSION 3.16)

if(NOT EXISTS "${CMAKE_CURRENT_BINARY_DIR}/install_manifest.txt")
    message(FATAL_ERROR "Nothing was installed from ${CMAKE_CURRENT_BINARY_DIR}.")
endif()

file(STRINGS install_manifest.txt installed ENCODING UTF-8)
foreach(entry IN LISTS installed)
    set(path "$ENV{DESTDIR}${entry}")
    file(REMOVE "${path}")
    if(EXISTS "${path}")
        message(FATAL_ERROR "Cannot remove ${path}. Run this with sudo.")
    endif()

    # Python would still import an emptied package directory, so the project's directories are removed too.
    get_filename_component(directory "${path}" DIRECTORY)
    while(directory MATCHES "/gnuradio/(examples/)?mskai(/|$)")
        file(REMOVE_RECURSE "${directory}/__pycache__")
        execute_process(COMMAND rmdir "${directory}" ERROR_QUIET)
        get_filename_component(directory "${directory}" DIRECTORY)
    endwhile()
endforeach()
message(STATUS "Uninstalled gr-mskai")
