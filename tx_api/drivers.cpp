#include "tx_api/drivers.hpp"

#include <dlfcn.h>

#include <atomic>

#include "tx_api/diagnostics.hpp"

namespace flextx::api {
namespace {

struct Registration {
  std::string_view name;
  const char* library;
  const xa_switch_t* entries = nullptr;
  std::atomic<const rm::Adapter*> adapter = nullptr;  // set after `entries`
};

constinit std::array registrations{
    Registration{rm::postgres_name, "libflextx-postgres.so." FLEXTX_SOVERSION},
    Registration{rm::mysql_name, "libflextx-mysql.so." FLEXTX_SOVERSION},
    Registration{rm::sqlite_name, "libflextx-sqlite.so." FLEXTX_SOVERSION},
};

// How a URL starts, and the name of its adapter.
constexpr std::array<std::pair<std::string_view, std::string_view>, 5> schemes{{
    {"postgresql://", rm::postgres_name},
    {"postgres://", rm::postgres_name},
    {"mysql:", rm::mysql_name},
    {"mariadb:", rm::mysql_name},
    {"sqlite:", rm::sqlite_name},
}};

Registration& registration_of(std::string_view name) {
  return *std::ranges::find(registrations, name, &Registration::name);
}

// A linker drops a library from which the program calls nothing, so one that is missing is loaded from beside
// the core. It is never unloaded.
void load(const Registration& wanted) {
  Dl_info core{};
  dladdr(reinterpret_cast<const void*>(&registration_of), &core);
  const base::Path beside =
      base::Path(core.dli_fname != nullptr ? core.dli_fname : "").parent_path() / wanted.library;
  const char* const failure =
      dlopen(beside.c_str(), RTLD_NOW | RTLD_LOCAL) == nullptr ? dlerror() : "it is not of this build";
  if (wanted.adapter == nullptr) {
    throw xa::Failure(xa::Code::invalid, std::string("its adapter cannot be loaded (") + failure +
                                             "); install " + wanted.library + ", or build flextx with it");
  }
}

void report_notice(const std::string& resource, const rm::Notice& notice) {
  report({notice.level == rm::Notice::Level::warning ? base::Severity::warning : base::Severity::info,
          "notice", resource.empty() ? notice.text : resource + ": " + notice.text, "", resource});
}

}  // namespace

bool register_adapter(const rm::Adapter& adapter, const xa_switch_t& entries) noexcept {
  Registration& registration = registration_of(adapter.name);
  registration.entries = &entries;
  registration.adapter = &adapter;
  return true;
}

void report_unnamed(const rm::Notice& notice) { report_notice("", notice); }

std::optional<xa::Driver> driver_for(const std::string& resource, std::string_view url) {
  const std::size_t equals = url.find('=');
  // libpq also takes keywords, as in "host=db dbname=orders".
  if (equals != std::string_view::npos && equals == url.find_first_not_of("abcdefghijklmnopqrstuvwxyz_ "))
    url = "postgresql://";
  for (const auto& [start, name] : schemes) {
    if (!url.starts_with(start)) continue;
    const Registration& found = registration_of(name);
    if (found.adapter == nullptr) load(found);
    return rm::make_driver(*found.adapter, *found.entries, std::bind_front(report_notice, resource));
  }
  return std::nullopt;
}

}  // namespace flextx::api
