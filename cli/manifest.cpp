#include "cli/manifest.hpp"

#include <openssl/evp.h>

#include <boost/algorithm/hex.hpp>
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <fstream>
#include <sstream>

#include "cli/commands.hpp"

namespace flextx::cli {
namespace {

namespace json = boost::json;
using admin::Backup;

constexpr const char* manifest_name = "manifest.json";
constexpr int manifest_version = 1;

std::string sha256_of(const base::Path& path) {
  const std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> digest(EVP_MD_CTX_new(), EVP_MD_CTX_free);
  if (!digest || EVP_DigestInit(digest.get(), EVP_sha256()) != 1)
    throw std::runtime_error("OpenSSL has no SHA-256");
  std::ifstream file(path, std::ios::binary);
  std::string piece(std::size_t{1} << 20U, '\0');
  while (file.read(piece.data(), std::ssize(piece)).gcount() > 0)
    EVP_DigestUpdate(digest.get(), piece.data(), static_cast<std::size_t>(file.gcount()));
  if (!file.eof()) throw std::system_error(errno, std::generic_category(), "cannot read " + path.string());
  std::array<unsigned char, 32> sum{};
  EVP_DigestFinal(digest.get(), sum.data(), nullptr);
  std::string hex;
  boost::algorithm::hex_lower(sum, std::back_inserter(hex));
  return hex;
}

void make_private_and_durable(const base::Path& path) {
  std::filesystem::permissions(path,
                               std::filesystem::perms::owner_read | std::filesystem::perms::owner_write);
  base::system_files().open(path)->sync();
}

json::object seal(const base::Path& path) {
  make_private_and_durable(path);
  return {{"file", path.filename().string()},
          {"bytes", std::filesystem::file_size(path)},
          {"sha256", sha256_of(path)}};
}

// Returns the file's name.
std::string verify(const base::Path& directory, const json::value& entry) {
  const std::string name(entry.at("file").as_string());
  const base::Path path = directory / name;
  const auto refuse = [&](const std::string& fault) {
    throw BadInput("the backup is incomplete or damaged, as " + path.string() + fault +
                   "; nothing was restored");
  };
  if (name.find('/') != std::string::npos || !std::filesystem::is_regular_file(path)) refuse(" is missing");
  const auto size = entry.at("bytes").to_number<std::uintmax_t>();
  if (const auto found = std::filesystem::file_size(path); found != size)
    refuse(" has " + std::to_string(found) + " bytes instead of " + std::to_string(size));
  if (sha256_of(path) != entry.at("sha256").as_string()) refuse(" does not match its checksum");
  return name;
}

}  // namespace

void write_manifest(const base::Path& directory, const Backup& backup, base::Moment taken) {
  json::array dumps;
  for (const auto& [resource, file] : backup.dumps) {
    json::object entry = seal(directory / file);
    entry["resource"] = resource;
    dumps.emplace_back(std::move(entry));
  }
  const json::object manifest{{"version", manifest_version}, {"manager", backup.manager},
                              {"taken", to_words(taken)},    {"plans", backup.plans},
                              {"dumps", std::move(dumps)},   {"log", seal(directory / Backup::log_file)}};
  base::FileSystem& files = base::system_files();
  const base::Path draft = directory / "manifest.tmp";
  files.open_or_create(draft, directory)->write(0, json::serialize(manifest) + "\n");
  make_private_and_durable(draft);
  files.sync_directory(directory);
  files.rename(draft, directory / manifest_name);
  files.sync_directory(directory);
}

Backup read_manifest(const base::Path& directory) {
  const base::Path path = directory / manifest_name;
  const std::ifstream file(path, std::ios::binary);
  if (!file && errno == ENOENT && std::filesystem::is_directory(directory))
    throw BadInput("the backup is incomplete, as " + path.string() + " is missing; nothing was restored");
  if (!file) throw BadInput("cannot read " + path.string() + ": " + std::generic_category().message(errno));
  try {
    const json::value manifest = json::parse((std::ostringstream() << file.rdbuf()).str());
    if (manifest.at("version") != manifest_version)
      throw BadInput(path.string() + " was written by a newer flextx");
    Backup backup{
        std::string(manifest.at("manager").as_string()), {}, manifest.at("plans").to_number<std::size_t>()};
    for (const json::value& dump : manifest.at("dumps").as_array())
      backup.dumps.push_back({std::string(dump.at("resource").as_string()), verify(directory, dump)});
    if (verify(directory, manifest.at("log")) != Backup::log_file)
      throw std::invalid_argument("it names no log");
    return backup;
  } catch (const BadInput&) {
    throw;
  } catch (const std::system_error& error) {
    throw BadInput(error.what());
  } catch (const std::exception&) {
    throw BadInput("the backup is damaged, as " + path.string() +
                   " is not what flextx wrote; nothing was restored");
  }
}

}  // namespace flextx::cli
