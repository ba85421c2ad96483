# For sanitizer builds and compile_commands.json, through cmake-js: `npm run test:lane -- sanitized`.
# The addon that ships is built from binding.gyp.
cmake_minimum_required(VERSION 3.16)
project(overmount CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(SANITIZERS "address,undefined" CACHE STRING "The value of -fsanitize")

file(GLOB_RECURSE SOURCES CONFIGURE_DEPENDS native/*.cc)
add_library(overmount SHARED ${SOURCES} ${CMAKE_JS_SRC})
set_target_properties(overmount PROPERTIES PREFIX "" SUFFIX ".node")
target_include_directories(overmount PRIVATE native)
target_include_directories(overmount SYSTEM PRIVATE ${CMAKE_JS_INC})
target_compile_definitions(overmount PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_compile_options(overmount PRIVATE -O1 -g -UNDEBUG -D_GLIBCXX_ASSERTIONS -Wall -Wextra -fno-omit-frame-pointer
                       -fsanitize=${SANITIZERS} -fno-sanitize-recover=all)
# Parsing napi.h is most of the work of compiling a file.
target_precompile_headers(overmount PRIVATE <napi.h>)
target_link_options(overmount PRIVATE -fsanitize=${SANITIZERS} -Wl,-z,nodelete)
target_link_libraries(overmount PRIVATE ${CMAKE_JS_LIB} dl)
