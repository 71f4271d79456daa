/* Preloaded into the real iw, this stands in for the kernel, so that no card is needed.
 * iw's request is saved to $IW_REQUEST. It then receives the messages in $IW_REPLIES, or a bare
 * ACK if it is not ranging. Nothing is sent to the kernel. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/netlink.h>
#include <linux/nl80211.h>
#include <stdio.h>
#include <stdlib.h>

struct nlmsghdr *nlmsg_hdr(void *message);
void nl_cb_overwrite_recv(void *callbacks, void *receive);
void nl_socket_disable_auto_ack(void *socket);

static FILE *replies;

int genl_ctrl_resolve(void *socket, const char *family) { return 1000; }

int nl_send_auto_complete(void *socket, void *message)
{
	struct nlmsghdr *header = nlmsg_hdr(message);
	unsigned char command = *(unsigned char *)NLMSG_DATA(header);
	FILE *request = fopen(getenv("IW_REQUEST"), "w");

	fwrite(header, header->nlmsg_len, 1, request);
	fclose(request);
	if (command != NL80211_CMD_GET_INTERFACE)
		replies = fopen(getenv("IW_REPLIES"), "r");
	return header->nlmsg_len;
}

static int next_reply(void *socket, void *sender, unsigned char **data, void **credentials)
{
	struct nlmsghdr *header = calloc(1, 4096);

	*header = (struct nlmsghdr){ NLMSG_LENGTH(sizeof(struct nlmsgerr)), NLMSG_ERROR };
	if (replies) {
		if (!fread(header, NLMSG_HDRLEN, 1, replies))
			exit(99);
		fread(NLMSG_DATA(header), header->nlmsg_len - NLMSG_HDRLEN, 1, replies);
	}
	*data = (unsigned char *)header;
	return header->nlmsg_len;
}

int nl_recvmsgs(void *socket, void *callbacks)
{
	int (*real)(void *, void *) = dlsym(RTLD_NEXT, "nl_recvmsgs");

	nl_socket_disable_auto_ack(socket); /* Turns the check of sequence numbers off. */
	nl_cb_overwrite_recv(callbacks, next_reply);
	return real(socket, callbacks);
}
