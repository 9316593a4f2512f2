package deploy

import (
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/belay-run/belay/internal/deployapi"
)

type details interface {
	string | []deployapi.Problem | deployapi.PortConflict | deployapi.BadImage | deployapi.Failure
}

func refusal[T details](status int, code, message string, details T) *deployapi.Error {
	raw, _ := json.Marshal(details) // plain data
	return &deployapi.Error{Status: status, Code: code, Message: message, Details: raw}
}

func invalid(problems ...deployapi.Problem) error {
	return refusal(http.StatusBadRequest, deployapi.CodeValidation, "The request is not valid", problems)
}

func invalidField(field, format string, args ...any) error {
	return invalid(deployapi.Problem{Field: field, Message: fmt.Sprintf(format, args...)})
}

func notFound(what, format string, args ...any) error {
	return refusal(http.StatusNotFound, deployapi.CodeNotFound, what+" not found", fmt.Sprintf(format, args...))
}

func conflict(message, format string, args ...any) error {
	return refusal(http.StatusConflict, deployapi.CodeConflict, message, fmt.Sprintf(format, args...))
}

func unavailable(what string, cause error) error {
	return refusal(http.StatusServiceUnavailable, deployapi.CodeUnavailable, "Cannot reach "+what, cause.Error())
}
