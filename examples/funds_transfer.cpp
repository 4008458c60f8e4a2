// The funds transfer of Wolfgang Emmerich's lecture on the Object Transaction Service: two accounts that are
// the application's own resources. Each is a file here. A second program on the same files would need a lock.
// Usage: funds_transfer DIRECTORY AMOUNT
#include <fcntl.h>
#include <unistd.h>

#include <flextx/flextx.hpp>
#include <fstream>
#include <iostream>

namespace fs = std::filesystem;
namespace ots = flextx::ots;

namespace {

void sync(const fs::path& path) {
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  const bool is_synced = file >= 0 && fsync(file) == 0;
  close(file);
  if (!is_synced) throw std::runtime_error("cannot sync " + path.string());
}

long balance_in(const fs::path& bank) {
  long balance = 100;
  if (std::ifstream file(bank / "balance"); file) file >> balance;
  return balance;
}

// One transaction's change to an account. Prepared, it is the new balance in a file that is named by its key.
class Account : public ots::Resource {
 public:
  Account(fs::path bank, std::string key, long balance = 0)
      : bank_(std::move(bank)), key_(std::move(key)), balance_(balance) {}

  static void credit(const fs::path& bank, long amount) {
    const auto account = std::make_shared<Account>(bank, "", balance_in(bank) + amount);
    account->key_ =
        ots::Current::get_control()->get_coordinator().register_resource("account", account).key();
  }

  ots::Vote prepare() override {
    if (balance_ < 0) return ots::Vote::rollback;
    if (!(std::ofstream(bank_ / key_) << balance_ << std::flush))
      throw std::runtime_error("cannot write the balance");
    sync(bank_ / key_);
    sync(bank_);
    return ots::Vote::commit;
  }

  void commit() override {
    if (fs::exists(bank_ / key_)) fs::rename(bank_ / key_, bank_ / "balance");
    sync(bank_);
  }

  void rollback() override { fs::remove(bank_ / key_); }

 private:
  fs::path bank_;
  std::string key_;
  long balance_;
};

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 3) throw std::runtime_error("give a directory and an amount");
  const std::array banks{fs::path(argv[1]) / "a", fs::path(argv[1]) / "b"};
  for (const fs::path& bank : banks) fs::create_directories(bank);

  // After a crash, this is how recovery finds the accounts that were prepared.
  ots::register_factory("account", [banks] {
    std::map<std::string, std::shared_ptr<ots::Resource>> prepared;
    for (const fs::path& bank : banks) {
      for (const auto& file : fs::directory_iterator(bank)) {
        const std::string key = file.path().filename();
        if (key != "balance") prepared[key] = std::make_shared<Account>(bank, key);
      }
    }
    return prepared;
  });

  ots::Current::begin();
  Account::credit(banks[0], -std::stol(argv[2]));
  Account::credit(banks[1], std::stol(argv[2]));
  ots::Current::commit();
  std::cout << "bank A has " << balance_in(banks[0]) << ", bank B has " << balance_in(banks[1]) << '\n';
  return tx_close();
} catch (const std::exception& error) {
  std::cerr << "funds_transfer: " << error.what() << '\n';
  return 1;
}
