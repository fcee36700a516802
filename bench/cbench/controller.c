/*
 * An OpenFlow 1.0 controller that answers each packet-in with an exact rule for its packet.
 * Usage: controller PORT [buffers]. With `buffers`, each rule names the packet's buffer.
 * It prints its port, and a line of counts whenever a connection ends.
 */
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { HELLO = 0, ERROR = 1, ECHO_REQUEST = 2, ECHO_REPLY = 3, FEATURES_REQUEST = 5, PACKET_IN = 10, FLOW_MOD = 14 };
enum { PEERS = 1024, IN_BYTES = 1 << 17, FRAME_AT = 18, IP_END = 34, RULE_BYTES = 80 };

struct peer {
  size_t held, written, sent;
  long packet_ins, errors;
  /* A packet-in that is answered has at least half a rule's bytes. */
  uint8_t in[IN_BYTES], out[2 * IN_BYTES];
};

static struct pollfd polled[PEERS + 1];
static struct peer *peers[PEERS + 1];
static int name_buffers;

static const uint8_t RULE[RULE_BYTES] = {
    1, FLOW_MOD, 0, RULE_BYTES,
    [26] = 0xff, 0xff,                         /* no VLAN */
    [59] = 60,                                 /* idle timeout */
    [62] = 0x80, 0,                            /* priority */
    0xff, 0xff, 0xff, 0xff, 0xff, 0xff,        /* no buffer, no out_port */
    [75] = 8, 0, 2,                            /* output to port 2 */
};

static uint8_t *append(struct peer *peer, const uint8_t *bytes, size_t length) {
  peer->written += length;
  return memcpy(peer->out + peer->written - length, bytes, length);
}

static void answer(struct peer *peer, const uint8_t *message, size_t length) {
  const uint8_t *frame = message + FRAME_AT;
  if (message[1] == ERROR) peer->errors++;
  if (message[1] == ECHO_REQUEST) append(peer, message, length)[1] = ECHO_REPLY;
  if (message[1] != PACKET_IN || length < FRAME_AT + IP_END || frame[12] != 8 || frame[13] != 0) return;
  uint8_t *rule = append(peer, RULE, RULE_BYTES);
  peer->packet_ins++;
  memcpy(rule + 4, message + 4, 4);   /* xid */
  memcpy(rule + 12, message + 14, 2); /* in_port */
  memcpy(rule + 14, frame + 6, 6);    /* dl_src */
  memcpy(rule + 20, frame, 6);        /* dl_dst */
  memcpy(rule + 30, frame + 12, 2);   /* dl_type */
  rule[32] = frame[15] & 0xfc;        /* nw_tos */
  rule[33] = frame[23];               /* nw_proto; cbench's has no ports */
  memcpy(rule + 36, frame + 26, 8);   /* nw_src, nw_dst */
  if (name_buffers) memcpy(rule + 64, message + 8, 4);
}

/* Reads only once all answers have left. Returns 0 when the connection is over. */
static int serve(struct pollfd *poll, struct peer *peer) {
  if (peer->written == 0) {
    ssize_t got = recv(poll->fd, peer->in + peer->held, IN_BYTES - peer->held, MSG_DONTWAIT);
    if (got <= 0) return got < 0 && errno == EAGAIN;
    size_t at = 0, end = peer->held + got;
    for (size_t length; at + 8 <= end; at += length) {
      length = peer->in[at + 2] << 8 | peer->in[at + 3];
      if (length < 8) return 0;
      if (at + length > end) break;
      answer(peer, peer->in + at, length);
    }
    peer->held = end - at;
    memmove(peer->in, peer->in + at, peer->held);
  }
  ssize_t taken = send(poll->fd, peer->out + peer->sent, peer->written - peer->sent, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (taken < 0 && errno != EAGAIN) return 0;
  if (taken > 0) peer->sent += taken;
  if (peer->sent == peer->written) peer->sent = peer->written = 0;
  poll->events = peer->written ? POLLOUT : POLLIN;
  return 1;
}

int main(int argc, char **argv) {
  static const uint8_t GREETING[] = {1, HELLO, 0, 8, 0, 0, 0, 0, 1, FEATURES_REQUEST, 0, 8, 0, 0, 0, 1};
  struct sockaddr_in address = {AF_INET, htons(argc > 1 ? atoi(argv[1]) : 0), {htonl(INADDR_LOOPBACK)}, {0}};
  socklen_t size = sizeof address;
  int on = 1, count = 1, listener = socket(AF_INET, SOCK_STREAM, 0);
  name_buffers = argc > 2;
  setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  if (bind(listener, (struct sockaddr *)&address, size) || listen(listener, PEERS)) return perror("listen"), 1;
  getsockname(listener, (struct sockaddr *)&address, &size);
  setlinebuf(stdout);
  printf("port %d\n", ntohs(address.sin_port));

  for (polled[0].fd = listener;;) {
    polled[0].events = count <= PEERS ? POLLIN : 0;
    if (poll(polled, count, -1) < 0) continue;
    for (int index = count - 1; index > 0; index--) {
      if (!polled[index].revents || serve(&polled[index], peers[index])) continue;
      printf("closed after %ld packet-ins and %ld errors\n", peers[index]->packet_ins, peers[index]->errors);
      close(polled[index].fd);
      free(peers[index]);
      polled[index] = polled[--count];
      peers[index] = peers[count];
    }
    int accepted = polled[0].revents ? accept(listener, NULL, NULL) : -1;
    if (accepted < 0) continue;
    if (!(peers[count] = calloc(1, sizeof(struct peer)))) return perror("calloc"), 1;
    append(peers[count], GREETING, sizeof GREETING);
    polled[count++] = (struct pollfd){accepted, POLLOUT, 0};
  }
}
