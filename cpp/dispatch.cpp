#include "dispatch.hpp"

#include <stdexcept>
#include <utility>

namespace pairspec {
namespace {

std::vector<std::pair<std::string, const Kernel*>> usable_kernels() {
  std::vector<std::pair<std::string, const Kernel*>> kernels;
#ifdef PAIRSPEC_X86
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef PAIRSPEC_EMULATE_AVX512
  const bool avx512 = true;
#else
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f");
#endif
  if (avx512) kernels.emplace_back("avx512", &avx512_kernel);
  if (avx2) kernels.emplace_back("avx2", &avx2_kernel);
#endif
  kernels.emplace_back("baseline", &baseline_kernel);
  return kernels;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& entry : usable_kernels()) names.push_back(entry.first);
  return names;
}

const Kernel& kernel_for(const std::string& name) {
  for (const auto& entry : usable_kernels())
    if (entry.first == name) return *entry.second;
  throw std::invalid_argument("this processor cannot run the instruction set '" + name + "'");
}

}  // namespace pairspec
