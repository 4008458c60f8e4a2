#pragma once

#include "tm/log/decision_log.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm {

// The resources that programs have added while they ran. Their definitions are notes in the log, so that
// every process of the manager can recover them. Thread-safe. Methods throw std::runtime_error.
class ResourceCatalog {
 public:
  // Only the API knows what a definition says. Without a reader there are no such resources.
  using Reader = std::function<ResourceSettings(const std::string& name, std::string_view definition)>;

  ResourceCatalog(Resources& resources, NoteStore& notes, base::Clock& clock, Reader reader)
      : resources_(resources), notes_(notes), read_(std::move(reader)), mutex_(clock) {}

  // Takes in what other processes have added and removed. Returns why a definition cannot be used here, by
  // name.
  std::map<std::string, std::string> refresh();
  // It is durable before any branch can begin there. A resource that has that name must have the same URL.
  void add(const std::string& name, const std::string& definition);
  void remove(const std::string& name);

 private:
  bool still_stands(const ResourceSettings& added,
                    const std::map<std::string, std::string>& definitions) const;

  Resources& resources_;
  NoteStore& notes_;
  const Reader read_;
  base::IoMutex mutex_;
};

}  // namespace flextx::tm
