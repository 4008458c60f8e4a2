// Backups of all resources at one moment. Besides BadInput and Refused, the functions throw
// std::runtime_error.
#pragma once

#include "tm/engine/admin/admin.hpp"

namespace flextx::tm::admin {

// A snapshot that other programs can use, for as long as its transaction lasts.
struct MarkedSnapshot {
  std::shared_ptr<Transaction> transaction;
  std::map<std::string, xa::Backups::Marks> marks;  // by resource
  std::vector<std::string> left_out;                // the resources that can have no snapshot
};

MarkedSnapshot mark_snapshot(Engine& engine);

// What a backup's directory has.
struct Backup {
  struct Dump {
    std::string resource;
    std::string file;  // whose extension tells the kind of database
  };

  static constexpr const char* log_file = "flextx.log";

  std::string manager;
  std::vector<Dump> dumps;
  std::size_t plans = 0;  // that are unfinished
  std::vector<std::string> left_out;
};

// It hears all the time of each resource whose dump or restore is under way, and once when that is whole.
using CopyProgress = std::function<void(const Backup::Dump& dump, bool is_whole)>;

// Before anything opens the resources, as that creates a database file. Throws Refused if one is missing.
void require_databases(const Settings& settings);
// The directory exists. The files are not synced.
Backup back_up(Engine& engine, const base::Path& directory, const CopyProgress& progress);
// Changes nothing unless the databases and the log are empty.
void restore(const Settings& settings, const base::Path& directory, const Backup& backup, bool keeps_owners,
             const CopyProgress& progress);

}  // namespace flextx::tm::admin
