#include "tests/faults/crash/victim.hpp"

#include <netinet/in.h>
#include <sys/socket.h>

#include <array>

#include "rm_adapters/common/url.hpp"

namespace flextx::test {
namespace {

// Breaks this process's connections to the port, and takes away the replies that have arrived on them.
void sever(unsigned port) {
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
    const int socket = std::stoi(entry.path().filename());
    sockaddr_in peer{};
    socklen_t size = sizeof peer;
    if (getpeername(socket, reinterpret_cast<sockaddr*>(&peer), &size) != 0) continue;
    if (peer.sin_family != AF_INET || ntohs(peer.sin_port) != port) continue;
    shutdown(socket, SHUT_RDWR);
    for (std::array<char, 4096> lost{}; recv(socket, lost.data(), lost.size(), MSG_DONTWAIT) > 0;) continue;
  }
}

void end_backends(const Database& database) {
  const Client client = database.connect();
  for (const auto& row : other_backends(client, database.engine())) {
    client.succeeds(database.engine() == Engine::postgres ? "SELECT pg_terminate_backend(" + row[0] + ")"
                                                          : "KILL " + row[0]);
  }
}

}  // namespace

Rows other_backends(const Client& client, Engine engine) {
  return client.query(engine == Engine::postgres
                          ? "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND "
                            "backend_type = 'client backend' AND pid <> pg_backend_pid()"
                          : "SELECT id FROM information_schema.processlist WHERE db = DATABASE() AND "
                            "id <> CONNECTION_ID()");
}

void strike(Bank& bank, CrowdedPooler* pooler, const Victim& victim) {
  const bool is_pooled = pooler != nullptr && victim.engine == Engine::postgres;
  if (is_pooled && victim.kind != Victim::Kind::connection) pooler->excuse_failures();
  if (victim.kind == Victim::Kind::backend) return end_backends(bank[victim.engine]);
  if (victim.kind == Victim::Kind::server) crash_server(victim.engine);
  if (victim.kind == Victim::Kind::pooler) pooler->pgbouncer().kill();
  if (is_pooled) sever(pooler->pgbouncer().port());
  if (victim.kind != Victim::Kind::pooler) sever(rm::Url::parse(bank[victim.engine].url()).port);
}

}  // namespace flextx::test
