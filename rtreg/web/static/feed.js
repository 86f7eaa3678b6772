// Keeps a run's records whole and in order, across lost connections.

const RETRY_MS = 1000;

export function followRun(runId, onChange) {
  const records = [];
  let cursor = 0;
  let socket;
  let stopped = false;

  function connect() {
    if (stopped) return;
    const scheme = location.protocol === "https:" ? "wss" : "ws";
    const query = new URLSearchParams({ run: runId, cursor });
    socket = new WebSocket(`${scheme}://${location.host}/api/stream?${query}`);
    socket.onmessage = ({ data }) => {
      const record = JSON.parse(data);
      cursor = record.cursor;
      records.push(record);
      onChange();
    };
    socket.onclose = () => setTimeout(connect, RETRY_MS);
  }

  connect();
  return {
    runId,
    records,
    stop() {
      stopped = true;
      socket.close();
    },
  };
}
