cmake_minimum_required(VERSION 3.18)
project(fastenkf LANGUAGES C)

option(FASTENKF_WERROR "Treat warnings in the kernels as errors" OFF)
option(FASTENKF_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(FASTENKF_EMULATE_AVX512 "Run the 512-bit kernels on AVX2, to test them without the CPU" OFF)
option(FASTENKF_PYTHON "Build the Python modules, not only the kernel library" ON)

if(NOT CMAKE_C_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "The kernels use the vector extensions of GCC and Clang, which "
                      "${CMAKE_C_COMPILER_ID} lacks. Set CC to gcc or clang.")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS OFF)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
include_directories(csrc)

set(kernel_flags -Wall -Wextra -Wshadow -Wno-psabi -ffp-contract=fast -fno-math-errno)
if(FASTENKF_WERROR)
  list(APPEND kernel_flags -Werror)
endif()
if(FASTENKF_SANITIZE)
  list(APPEND kernel_flags -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

# The compiler knows the target, also when it is not the host.
include(CheckSymbolExists)
check_symbol_exists(__x86_64__ "" target_is_x86)
set(levels baseline)
if(target_is_x86)
  list(APPEND levels avx2 avx512)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
endif()

add_library(kernels STATIC csrc/common/dispatch.c)
target_compile_options(kernels PRIVATE ${kernel_flags})
if(FASTENKF_EMULATE_AVX512)
  set(avx512_flags ${avx2_flags})
  target_compile_definitions(kernels PRIVATE FK_EMULATE_AVX512)
endif()

# Every other file in csrc is a kernel, compiled once per level and precision.
file(GLOB kernel_sources CONFIGURE_DEPENDS csrc/*/*.c)
list(FILTER kernel_sources EXCLUDE REGEX "/dispatch\\.c$")
foreach(level IN LISTS levels)
  foreach(bits 32 64)
    set(variant f${bits}_${level})
    add_library(${variant} OBJECT ${kernel_sources})
    target_compile_definitions(${variant} PRIVATE
      FK_VARIANT=${variant} FK_LEVEL=${level} FK_BITS=${bits} FK_FOR_${level})
    target_compile_options(${variant} PRIVATE ${kernel_flags} ${${level}_flags})
    target_sources(kernels PRIVATE $<TARGET_OBJECTS:${variant}>)
  endforeach()
endforeach()
# Without fused multiply-adds a seed gives the same draws on every CPU.
set_source_files_properties(csrc/common/normals.c PROPERTIES COMPILE_OPTIONS -ffp-contract=off)
if(UNIX)
  target_link_libraries(kernels PUBLIC m)
endif()

if(FASTENKF_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  file(GLOB wrappers CONFIGURE_DEPENDS src/fastenkf/_kernels/*.pyx)
  file(GLOB declarations CONFIGURE_DEPENDS src/fastenkf/_kernels/*.pxd)
  foreach(wrapper IN LISTS wrappers)
    get_filename_component(name ${wrapper} NAME_WE)
    file(RELATIVE_PATH source ${PROJECT_SOURCE_DIR}/src ${wrapper})
    add_custom_command(
      OUTPUT ${name}_module.c
      COMMAND Python::Interpreter -m cython -3 ${source} -o ${PROJECT_BINARY_DIR}/${name}_module.c
              -X boundscheck=False,wraparound=False,initializedcheck=False,cdivision=True
      WORKING_DIRECTORY ${PROJECT_SOURCE_DIR}/src
      DEPENDS ${wrapper} ${declarations}
      VERBATIM)
    python_add_library(${name}_module MODULE ${name}_module.c WITH_SOABI)
    set_target_properties(${name}_module PROPERTIES OUTPUT_NAME ${name} C_EXTENSIONS ON)
    # The wrappers hold no loops, and optimising them hard would double the build time.
    target_compile_options(${name}_module PRIVATE -O1)
    target_link_libraries(${name}_module PRIVATE kernels)
    install(TARGETS ${name}_module DESTINATION fastenkf/_kernels)
  endforeach()
endif()
