// Chooses the counting kernel's instruction set and the size of its tiles at run time.
#pragma once

#include <string>
#include <vector>

#include "kernel.hpp"

namespace pairspec {

// Returns the instruction sets that were compiled and that this processor can run, fastest first.
std::vector<std::string> instruction_sets();

// Returns the counting kernel for one of those names, or throws std::invalid_argument.
const Kernel& kernel_for(const std::string& name);

}  // namespace pairspec
