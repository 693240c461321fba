// The WebSocket to the session. It reconnects until the session says goodbye, or has been gone for some seconds.

const GOODBYE = 4000;
const RETRY_MS = 500;
const MOST_RETRIES = 10; // a resumed session has a new address, so nothing comes back to this one

export class Link {
  // handlers: one for each message's type, `traces` for binary ones, `connected`, which is told true or false,
  // and `gone`, which is called when the link gives up.
  constructor(role, handlers) {
    this.address = new URL(`${role}/socket`, location.href.replace(/^http/, "ws"));
    this.handlers = handlers;
    this.retries = 0;
    this.connect();
  }

  connect() {
    const { handlers } = this;
    this.socket = new WebSocket(this.address);
    this.socket.binaryType = "arraybuffer";
    this.socket.onopen = () => {
      this.retries = 0;
      handlers.connected(true);
    };
    this.socket.onmessage = ({ data }) => {
      if (typeof data !== "string") return handlers.traces(new Float32Array(data));
      const message = JSON.parse(data);
      return handlers[message.type](message);
    };
    this.socket.onclose = ({ code }) => {
      if (code === GOODBYE) return;
      handlers.connected(false);
      this.retries += 1;
      if (this.retries > MOST_RETRIES) handlers.gone();
      else setTimeout(() => this.connect(), RETRY_MS);
    };
  }

  send(message) {
    if (this.socket.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify(message));
  }
}
