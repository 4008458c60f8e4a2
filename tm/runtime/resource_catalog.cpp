#include "tm/runtime/resource_catalog.hpp"

namespace flextx::tm {
namespace {

constexpr std::string_view resource_note = "resource";

}  // namespace

// Other settings than the URL are for later processes: a second pool, or a second gate, would break their
// promises.
bool ResourceCatalog::still_stands(const ResourceSettings& added,
                                   const std::map<std::string, std::string>& definitions) const try {
  const auto found = definitions.find(added.name);
  return found != definitions.end() &&
         (found->second == added.definition || read_(added.name, found->second).open_info == added.open_info);
} catch (const std::runtime_error&) {
  return false;
}

std::map<std::string, std::string> ResourceCatalog::refresh() {
  std::map<std::string, std::string> unusable;
  if (!read_) return unusable;
  const std::lock_guard lock(mutex_);
  const std::map<std::string, std::string> definitions = notes_.notes(resource_note, "");
  for (const Resource& resource : resources_.all()) {
    if (resource.is_added() && !still_stands(resource.settings(), definitions))
      resources_.remove(resource.name());
  }
  for (const auto& [name, definition] : definitions) {
    if (resources_.has(name)) continue;
    try {
      resources_.add(read_(name, definition));
    } catch (const std::runtime_error& error) {
      unusable.emplace(name, error.what());
    }
  }
  return unusable;
}

void ResourceCatalog::add(const std::string& name, const std::string& definition) {
  const ResourceSettings settings = read_(name, definition);
  if (resources_.has(name) && !resources_.find(name)->is_added())
    throw std::runtime_error(name + ": the configuration has a resource of that name; choose another");
  if (!notes_.add_note(resource_note, name, definition)) {
    const std::string earlier = notes_.notes(resource_note, name)[name];
    if (earlier != definition && read_(name, earlier).open_info != settings.open_info)
      throw std::runtime_error(name + ": it has been added with another url; remove that one first");
    if (earlier != definition) notes_.put_note(resource_note, name, definition);
  }
  refresh();
}

void ResourceCatalog::remove(const std::string& name) {
  notes_.erase_note(resource_note, name);
  refresh();
}

}  // namespace flextx::tm
