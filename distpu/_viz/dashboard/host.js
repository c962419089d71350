// What the dashboard asks of JupyterLab or Notebook. In a host that lacks a feature, nothing is done.

const ENDED_STATES = ["restarting", "autorestarting", "terminating", "dead"];

class Host {
  constructor(model) {
    this.model = model;
    this.kernel = model.widget_manager?.kernel;
    this.kernel?.statusChanged?.connect(this.noteStatus, this);
  }

  noteStatus(_, status) {
    this.hasRestarted ||= ENDED_STATES.includes(status);
  }

  // Whether the kernel that ran the job has been restarted or shut down.
  get hasLostKernel() {
    return Boolean(this.hasRestarted || this.kernel?.isDisposed);
  }

  interrupt() {
    this.kernel?.interrupt();
  }

  // The kernel replaces the output that a saved notebook keeps. A page that was reloaded is not told of that,
  // so it replaces the output itself.
  keepPicture() {
    const { id, bundle } = this.model.get("picture");
    if (!id || id === this.keptId) return;
    this.keptId = id;
    for (const cell of this.model.widget_manager?.context?.model?.cells ?? []) {
      for (let number = 0; number < (cell.outputs?.length ?? 0); number++) {
        const page = String(cell.outputs.get(number).data["text/html"]);
        if (page.includes(id) && page !== bundle["text/html"]) {
          cell.outputs.set(number, { output_type: "display_data", data: bundle, metadata: {} });
        }
      }
    }
  }

  close() {
    this.kernel?.statusChanged?.disconnect(this.noteStatus, this);
  }
}
