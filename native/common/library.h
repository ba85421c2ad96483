// The system's libraries are opened on first use, and their stable ABIs are declared where they are called,
// so that neither building nor loading the addon needs them.
#pragma once

#include <dlfcn.h>

#include <cstdint>
#include <initializer_list>

#include "common/fd.h"

namespace overmount {

// Node exports the symbols of its own zlib and, from 22.15, zstd. The system's library would call those
// instead of its own, which is fatal where the versions differ. Only glibc can prevent that, and not under
// AddressSanitizer.
#if defined(RTLD_DEEPBIND) && !defined(__SANITIZE_ADDRESS__)
constexpr int kOwnSymbolsFirst = RTLD_DEEPBIND;
#else
constexpr int kOwnSymbolsFirst = 0;
#endif

// Which to use if the process has a copy already.
enum class Prefer : uint8_t { kSystem, kProcess };

class Library {
 public:
  // `symbol` is any one of the library's.
  Library(std::initializer_list<const char*> names, const char* symbol, Prefer prefer = Prefer::kSystem)
      : name_(*names.begin()) {
    const bool present = dlsym(RTLD_DEFAULT, symbol) != nullptr;
    if (present && (prefer == Prefer::kProcess || kOwnSymbolsFirst == 0)) handle_ = dlopen(nullptr, RTLD_NOW);
    for (const char* name : names) {
      if (handle_ == nullptr)
        handle_ = dlopen(name, RTLD_NOW | RTLD_LOCAL | (present ? kOwnSymbolsFirst : 0));
    }
    if (handle_ == nullptr) throw SysError(ELIBACC, "dlopen", name_);
  }

  template <typename Signature>
  Signature* Get(const char* symbol) const {
    void* address = dlsym(handle_, symbol);
    if (address == nullptr) throw SysError(ELIBACC, "dlsym", name_, symbol);
    return reinterpret_cast<Signature*>(address);
  }

 private:
  const char* name_;
  void* handle_ = nullptr;  // Never closed: other threads may be inside it.
};

}  // namespace overmount
